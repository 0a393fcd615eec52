package store

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/backing"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newVolumeFile(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "disk.img")
	must(t, Create(path, Layout{Size: 1 << 30, Capacity: 8 << 20}, false))
	return path
}

// editSuperblocks changes both copies of a volume image, with sound checksums.
func editSuperblocks(edit func(*superblock)) func(*testing.T, []byte) []byte {
	return func(t *testing.T, image []byte) []byte {
		for at := range PBN(superblockCopies) {
			block := image[at.Offset():][:blockSize]
			sb, err := decodeSuperblock(block, at)
			must(t, err)
			edit(&sb)
			must(t, sb.encode(block, BlockGeneration(block)))
			seal(block, kindSuperblock, at)
		}
		return image
	}
}

func TestOpenRefusesAndChangesNothing(t *testing.T) {
	cut := func(n int) func(*testing.T, []byte) []byte {
		return func(_ *testing.T, image []byte) []byte { return image[:(n+len(image))%len(image)] }
	}
	flip := func(at int) func(*testing.T, []byte) []byte {
		return func(_ *testing.T, image []byte) []byte {
			image[at] ^= 4
			image[blockSize+at] ^= 4
			return image
		}
	}
	for name, c := range map[string]struct {
		spoil func(*testing.T, []byte) []byte
		want  error
	}{
		"empty":                 {cut(0), backing.ErrNotVolume},
		"qcow2":                 {func(*testing.T, []byte) []byte { return []byte("QFI\xfb") }, backing.ErrNotVolume},
		"cut in the superblock": {cut(100), backing.ErrTruncated},
		"cut after it":          {cut(blockSize), backing.ErrTruncated},
		"one byte short":        {cut(-1), backing.ErrTruncated},
		"newer version":         {editSuperblocks(func(sb *superblock) { sb.Version++ }), backing.ErrNewerFormat},
		"newer checksum too":    {flip(BodyStart), backing.ErrNewerFormat},
		"unknown feature":       {editSuperblocks(func(sb *superblock) { sb.Incompat = 4 }), backing.ErrNewerFormat},
		"both copies damaged":   {flip(100), backing.ErrDamaged},
		"no log":                {editSuperblocks(func(sb *superblock) { sb.LogSlots = 0 }), backing.ErrDamaged},
		"unknown state":         {editSuperblocks(func(sb *superblock) { sb.Flags = 16 }), backing.ErrDamaged},
	} {
		t.Run(name, func(t *testing.T) {
			path := newVolumeFile(t)
			image, err := os.ReadFile(path)
			must(t, err)
			image = c.spoil(t, image)
			must(t, os.WriteFile(path, image, 0o600))

			f, err := backing.OpenFile(path, backing.FileOptions{})
			must(t, err)
			defer f.Close()
			if _, err := Open(f, false, Site{}); !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
			if after, err := os.ReadFile(path); err != nil || !bytes.Equal(after, image) {
				t.Errorf("the file has changed (%v)", err)
			}
		})
	}
}

func TestAFileHasTheMethodsThatTheStoreLooksFor(t *testing.T) {
	f, err := backing.OpenFile(newVolumeFile(t), backing.FileOptions{})
	must(t, err)
	defer f.Close()
	if h := hostOf(f, backing.DeviceInfo{}); h.hostReporter == (unknownHost{}) || h.setLength == nil {
		t.Errorf("got %+v", h)
	}
}

// The first release never lowered End, so it may lie far beyond the last block in use.
func TestAFileIsNotCutBelowItsSuperblocksEnd(t *testing.T) {
	path := newVolumeFile(t)
	image, err := os.ReadFile(path)
	must(t, err)
	image = append(image, make([]byte, 8<<20-len(image))...)
	must(t, os.WriteFile(path, editSuperblocks(func(sb *superblock) { sb.End = 8 << 20 / blockSize })(t, image), 0o600))
	f, err := backing.OpenFile(path, backing.FileOptions{})
	must(t, err)
	defer f.Close()
	for range 2 { // as in a recovery on a full host, and after a crash in it
		s, err := Open(f, false, Site{})
		must(t, err)
		must(t, s.Sweep(t.Context()))
	}
}

func TestUnknownCompatibleFeaturesArePreserved(t *testing.T) {
	path := newVolumeFile(t)
	image, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, editSuperblocks(func(sb *superblock) { sb.Compat = 8 })(t, image), 0o600))
	f, err := backing.OpenFile(path, backing.FileOptions{})
	must(t, err)
	defer f.Close()
	s, err := Open(f, false, Site{})
	must(t, err)
	cp, err := s.Cut(State{}, true)
	must(t, err)
	must(t, s.Commit(cp))
	if supers, err := readSuperblocks(f); err != nil || supers.gen != 2 || supers.newest.Compat != 8 {
		t.Errorf("after a checkpoint: %+v, %v", supers, err)
	}
}

func TestTwoGroupsCannotShareABitmap(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk.img")
	must(t, Create(path, Layout{Size: 1 << 30}, false))
	f, err := backing.OpenFile(path, backing.FileOptions{})
	must(t, err)
	defer f.Close()
	s, err := Open(f, false, Site{})
	must(t, err)
	far := Extent{PBN: groupBlocks + 1, Len: 1}
	must(t, s.WriteData(make([]byte, blockSize), far.PBN.Offset()))
	s.Log(0, far)
	cp, err := s.Cut(State{}, true)
	must(t, err)
	cp.space.entries[1] = cp.space.entries[0]
	must(t, s.Commit(cp))

	s, err = Open(f, true, Site{})
	must(t, err)
	if err := s.Findings().SpaceErr; !errors.Is(err, backing.ErrDamaged) || !strings.Contains(err.Error(), "two groups") {
		t.Errorf("got %v", err)
	}
}
