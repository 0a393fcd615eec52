package volume

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/rawleaf"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

const (
	superblockMagic   = "thinbdSB"
	logMagic          = "thinbdLG"
	pageMagic         = "thinbdMP"
	indexMagic        = "thinbdSI"
	bitmapMagic       = "thinbdBM"
	catalogIndexMagic = "thinbdCI"
	catalogPageMagic  = "thinbdCP"
)

// The layout of a record of the catalog.
const (
	recordSize    = 288
	rootOffset    = 64
	extentsOffset = 80
	mappedOffset  = 88
	addedOffset   = 120
	droppedOffset = 136
)

// specimen is a volume with a two-level map, to be damaged.
type specimen struct {
	disk *simdisk.Disk
	want []byte
}

// newSpecimen returns a closed volume, or a crashed one with three flushes in its log.
func newSpecimen(t failer, crashed bool) specimen {
	const blocks = 1200
	r := newRig(t, simdisk.Options{}, store.Layout{Size: blocks * blockSize, LogSize: 2 * smallestLog})
	want := make([]byte, blocks*blockSize)
	put := func(block int) {
		r.put(content(block*sectorsPerBlock, sectorsPerBlock, 1), int64(block)*blockSize)
		copy(want[block*blockSize:], content(block*sectorsPerBlock, sectorsPerBlock, 1))
	}
	for block := 0; block < blocks; block += 2 {
		put(block)
	}
	r.reopen()
	for _, block := range []int{1, 3, 501} {
		put(block)
		must(t, r.Sync())
	}
	if crashed {
		r.kill()
	} else {
		must(t, r.Close())
	}
	return specimen{r.disk.Clone(), want}
}

func (s specimen) clone() specimen { return specimen{s.disk.Clone(), s.want} }

// blocks lists the blocks with this magic, oldest generation first.
func (s specimen) blocks(magic string) []store.PBN {
	found := s.disk.Find(magic)
	order := map[store.PBN]uint64{}
	for _, at := range found {
		s.disk.Edit(at, func(b []byte) { order[at] = uint64(store.BlockGeneration(b))<<32 | uint64(at) })
	}
	slices.SortFunc(found, func(a, b store.PBN) int { return int(order[a] - order[b]) })
	return found
}

// forge changes a block and gives it a sound checksum.
func (s specimen) forge(at store.PBN, edit func([]byte)) {
	s.disk.Edit(at, func(b []byte) {
		edit(b)
		binary.LittleEndian.PutUint32(b[store.BodyEnd:], checksum(b))
	})
}

// unreadable opens a copy and returns the offsets of the blocks that report
// damage to block at. Any other error, and any wrong data, fails the test.
func (s specimen) unreadable(t *testing.T, at store.PBN, readOnly bool) (lost []int64, openErr error) {
	t.Helper()
	named := func(err error) bool {
		return errors.Is(err, backing.ErrDamaged) && strings.Contains(err.Error(), fmt.Sprintf("at block %d:", at))
	}
	opts := smallCache()
	opts.ReadOnly = readOnly
	v, err := OpenDevice(s.disk.Clone().Open(), opts)
	if err != nil {
		if !named(err) {
			t.Fatalf("damage to block %d: %v", at, err)
		}
		return nil, err
	}
	got := make([]byte, blockSize)
	for off := int64(0); off < int64(len(s.want)); off += blockSize {
		switch _, err := v.ReadAt(got, off); {
		case err != nil && named(err):
			lost = append(lost, off)
		case err != nil || !bytes.Equal(got, s.want[off:][:blockSize]):
			t.Fatalf("with damage to block %d, offset %d reads wrong (%v)", at, off, err)
		}
	}
	if cause := v.Stats().Unrecovered; cause != nil && !named(cause) {
		t.Fatalf("damage to block %d kept the log from being applied: %v", at, cause)
	}
	must(t, v.Close())
	return lost, nil
}

func TestAFlippedBitInAnyMetadataBlock(t *testing.T) {
	r := seed.Rand(t)
	for _, crashed := range []bool{false, true} {
		sound := newSpecimen(t, crashed)
		for _, magic := range []string{superblockMagic, logMagic, pageMagic, indexMagic, bitmapMagic, catalogIndexMagic, catalogPageMagic} {
			blocks, costly := sound.blocks(magic), 0
			for i, at := range slices.Concat(blocks, blocks, blocks) {
				// In the header, anywhere, and in the checksum.
				bit := [...]int{r.IntN(48 * 8), r.IntN(blockSize * 8), store.BodyEnd*8 + r.IntN(32)}[i/len(blocks)]
				s := sound.clone()
				s.disk.Edit(at, func(b []byte) { b[bit/8] ^= 1 << (bit % 8) })
				if s.survey(t, at, crashed) {
					costly++
				}
			}
			if len(blocks) == 0 || (costly > 0) != (magic == pageMagic) {
				t.Errorf("damage to %d blocks of kind %s cost data %d times", len(blocks), magic, costly)
			}
		}
	}
}

// survey reports whether damage to block at has cost any data. The checker must
// name exactly the range lost, and all the rest must be readable.
func (s specimen) survey(t *testing.T, at store.PBN, crashed bool) bool {
	t.Helper()
	lost, err := s.unreadable(t, at, true)
	must(t, err)
	var named []int64
	for _, p := range check(t, s.disk).Problems {
		for off := p.Offset; off < p.Offset+p.Length; off += blockSize {
			named = append(named, off)
		}
	}
	if !slices.Equal(named, lost) {
		t.Fatalf("damage to block %d costs %d blocks, and the checker names %d", at, len(lost), len(named))
	}
	// Only a replay into a damaged page may keep the volume from being written.
	writable, err := s.unreadable(t, at, false)
	if err != nil && (!crashed || len(lost) == 0) || err == nil && !slices.Equal(writable, lost) {
		t.Fatalf("damage to block %d costs %d blocks read-only, and %d writable (%v)", at, len(lost), len(writable), err)
	}
	return len(lost) > 0
}

func TestATornLogTailIsNotDamage(t *testing.T) {
	sound := newSpecimen(t, true)
	log := sound.blocks(logMagic)
	log = log[len(log)-6:] // three flushes, two copies each
	lose := func(copies []store.PBN) specimen {
		s := sound.clone()
		for _, at := range copies {
			s.disk.Edit(at, func(b []byte) { clear(b[sectorSize:]) })
		}
		return s
	}

	tail := lose(log[4:])
	tail.want = slices.Clone(tail.want)
	clear(tail.want[501*blockSize:][:blockSize])
	if lost, err := tail.unreadable(t, log[4], false); err != nil || len(lost) > 0 || check(t, tail.disk).Damaged() {
		t.Errorf("a torn tail: %v, %v, %+v", lost, err, check(t, tail.disk))
	}

	middle := lose(log[2:4])
	if _, err := middle.unreadable(t, log[2], false); err == nil || !check(t, middle.disk).Damaged() {
		t.Errorf("damage in the middle: %v, %+v", err, check(t, middle.disk))
	}
	opts := smallCache()
	opts.ReadOnly = true
	v, err := OpenDevice(middle.disk.Open(), opts)
	must(t, err)
	if st := v.Stats(); !errors.Is(st.Unrecovered, backing.ErrDamaged) {
		t.Errorf("read-only, it reports %v", st.Unrecovered)
	}
	must(t, v.Close())
}

func TestCheckerVerdicts(t *testing.T) {
	le := binary.LittleEndian
	sound := newSpecimen(t, false)
	newest := func(magic string) store.PBN { blocks := sound.blocks(magic); return blocks[len(blocks)-1] }
	// The first leaf is the only one that begins at block 0.
	var leaf, data store.PBN
	for _, at := range sound.blocks(pageMagic) {
		sound.disk.Edit(at, func(b []byte) {
			if b[24] == 0 && rawleaf.Read(b)[0].LBN == 0 {
				leaf, data = at, store.PBN(rawleaf.Read(b)[0].PBN)
			}
		})
	}
	dropLastExtent := func(b []byte) { le.PutUint16(b[26:], le.Uint16(b[26:])-1) }

	for name, c := range map[string]struct {
		forge   func(specimen)
		detail  string
		damaged bool
		length  int64
	}{
		"owned twice": {func(s specimen) {
			s.forge(leaf, func(b []byte) { rawleaf.Edit(b, func(e []rawleaf.Extent) { e[1].PBN = e[0].PBN }) })
		}, "another owner", true, blockSize},
		"marked free": {func(s specimen) {
			s.forge(newest(bitmapMagic), func(b []byte) { b[store.BodyStart+data/8] &^= 1 << (data % 8) })
		}, "free space", true, blockSize},
		"miscounted": {func(s specimen) { s.forge(leaf, dropLastExtent) }, "catalog counts", true, 0},
		"leaked": {func(s specimen) {
			s.forge(leaf, dropLastExtent)
			for _, at := range s.blocks(catalogPageMagic) {
				s.forge(at, func(b []byte) {
					for _, count := range []int{extentsOffset, mappedOffset, addedOffset} {
						le.PutUint64(b[store.BodyStart+count:], le.Uint64(b[store.BodyStart+count:])-1)
					}
				})
			}
		}, "in use by nothing", false, 0},
	} {
		s := sound.clone()
		c.forge(s)
		report := check(t, s.disk)
		if len(report.Problems) == 0 || report.Damaged() != c.damaged ||
			!strings.Contains(report.Problems[0].Detail, c.detail) || report.Problems[0].Length != c.length {
			t.Errorf("%s: %+v", name, report)
		}
	}
}
