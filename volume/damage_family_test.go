package volume

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/rawleaf"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
	"github.com/thinbd/thinbd/mapping"
)

// newFamily returns a volume whose clone has replaced the first leaf of default@a, and shares the rest.
func newFamily(t failer) *rig {
	r := newRig(t, simdisk.Options{}, store.Layout{Size: 1200 * blockSize, LogSize: 2 * smallestLog})
	r.scatter(DefaultDisk, 600, 1)
	must(t, r.Snapshot("default@a"))
	must(t, r.Clone("default@a", "clone"))
	r.scatter("clone", 50, 2)
	must(t, r.Add("apart", 1<<20))
	r.scatter("apart", 100, 3)
	r.reopen()
	return r
}

// leafOf returns the block of the leaf that covers lbn.
func (r *rig) leafOf(name string, lbn mapping.LBN) (at store.PBN) {
	d := r.attach(name)
	defer d.Close()
	must(r.t, d.tree.Walk(mapping.Visitor{
		Enter: func(p mapping.Page) error {
			if p.Level == 0 && p.Start <= lbn && lbn < p.End {
				at = p.PBN
			}
			return nil
		},
		Leave: func(mapping.Page) {}, Extent: func(mapping.Mapping) error { return nil }, Fault: func(*mapping.PageError) {},
	}))
	return at
}

func TestADamagedDiskIsNamedAndCanBeDeleted(t *testing.T) {
	for name, c := range map[string]struct {
		disk     string
		lbn      mapping.LBN
		affected []string
	}{
		"a leaf of its own":          {"clone", 0, []string{"clone"}},
		"a leaf that a clone copied": {"default", 0, []string{"default", "default@a"}},
		"a shared leaf":              {"clone", 1100, []string{"clone", "default", "default@a"}},
	} {
		for _, crash := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", crash ", crash), func(t *testing.T) {
				r := newFamily(t)
				leaf := r.leafOf(c.disk, c.lbn)
				must(t, r.Close())
				r.disk.Edit(leaf, func(b []byte) { b[100] ^= 1 })
				report := check(t, r.disk)
				if !slices.Equal(report.Affected, c.affected) || len(report.Problems) != len(c.affected) || !slices.Contains(c.affected, report.Problems[0].Disk) {
					t.Fatalf("the checker says %+v", report)
				}

				r.open()
				r.scatter("apart", 100, 4)
				d := r.attach(c.disk)
				if _, err := d.ReadAt(make([]byte, 1), c.lbn.Offset()); !errors.Is(err, backing.ErrDamaged) {
					t.Errorf("a read gives %v", err)
				}
				must(t, d.Close())
				_, err := r.Delete(t.Context(), DeleteOptions{}, c.affected...)
				must(t, err)
				if crash {
					r.kill()
					r.open()
				}
				if !slices.Contains(c.affected, "clone") {
					r.expectScattered("clone", 50, 2)
				}
				must(t, r.Close())
				mustBeSound(t, r.disk) // with no leak
			})
		}
	}
}

// The server is killed with changes in its log for the one leaf of the receive's draft.
func TestDamageToAnUnfinishedReceiveCostsNothing(t *testing.T) {
	source := newRig(t, simdisk.Options{}, terabyte)
	source.put(filled(1, 6*streamPiece), 0)
	stream := sent(t, source.Volume, DefaultDisk, "")
	third := len(stream) / 3

	r := newRig(t, simdisk.Options{}, terabyte)
	r.scatter(DefaultDisk, 10, 2)
	var leaf store.PBN
	checkpoint := func() {
		must(t, r.checkpointNow())
		leaf = r.catalog.Drafts()[0].Tree.Root().PBN
	}
	crash := func() {
		r.scatter(DefaultDisk, 20, 3)
		must(t, r.Sync())
		r.disk.Kill()
	}
	if _, err := r.Receive(t.Context(), io.MultiReader(
		bytes.NewReader(stream[:third]),
		&reading{checkpoint, bytes.NewReader(stream[third : 2*third])},
		&reading{crash, bytes.NewReader(stream[2*third:])},
	), "copy"); err == nil || leaf == 0 {
		t.Fatalf("the receive gave %v, with its leaf at block %d", err, leaf)
	}
	r.kill()
	r.disk.Edit(leaf, func(b []byte) { b[100] ^= 1 })

	r.open()
	r.expectScattered(DefaultDisk, 20, 3)
	must(t, r.FinishDeletes(t.Context()))
	r.reopen()
	if st := r.Stats(); st.Disks != 1 || st.DataBytes != 20*blockSize {
		t.Errorf("it is left with %d disks and %d bytes of data", st.Disks, st.DataBytes)
	}
}

func TestEachLostRangeIsNamedForEachDiskThatSharesIt(t *testing.T) {
	const leaves = 30
	r := newRig(t, simdisk.Options{}, terabyte)
	r.scatter(DefaultDisk, leaves*200, 1)
	must(t, r.Clone(DefaultDisk, "clone"))
	var lost []store.PBN
	for i := range mapping.LBN(leaves) {
		lost = append(lost, r.leafOf("clone", 400*i))
	}
	must(t, r.Close())
	disk, named := r.disk.Clone(), map[string]int{}
	for _, at := range lost {
		disk.Edit(at, func(b []byte) { clear(b) })
	}
	for _, p := range check(t, disk).Problems {
		named[p.Disk]++
	}
	if named["clone"] != leaves || named[DefaultDisk] != leaves {
		t.Errorf("of %d ranges, the checker names %v", leaves, named)
	}
}

// The pointer has a sound checksum, and leads to what is no page of that disk.
func TestADeletionFreesNoBlockThatItCouldNotVerify(t *testing.T) {
	r := newFamily(t)
	pc, err := r.byDefault.Load().locate(0, 1)
	must(t, errors.Join(err, r.Close()))
	for _, root := range []int64{pc.at / blockSize, 1 << 62} {
		s := specimen{disk: r.disk.Clone()}
		for _, at := range s.blocks(catalogPageMagic) {
			s.forge(at, func(b []byte) {
				binary.LittleEndian.PutUint64(b[store.BodyStart+3*recordSize+rootOffset:], uint64(root))
			})
		}
		forged := &rig{t: t, disk: s.disk, opts: r.opts}
		forged.open()
		_, err := forged.Delete(t.Context(), DeleteOptions{}, "apart")
		must(t, err)
		forged.expectScattered(DefaultDisk, 600, 1)
		must(t, forged.Close())
		mustBeSound(t, s.disk)
	}
}

func TestWhatADeletionLeftIsFreedOnceReadsWork(t *testing.T) {
	r := newFamily(t)
	leaves := []int64{r.leafOf("apart", 0).Offset(), r.leafOf("clone", 0).Offset()}
	r.reopen()
	r.handle.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Read && slices.Contains(leaves, c.Off) {
			return syscall.EIO
		}
		return nil
	})
	_, err := r.Delete(t.Context(), DeleteOptions{}, "apart")
	must(t, errors.Join(err, r.Close()))
	if report := check(t, r.disk); report.LeakedBytes != 101*blockSize || report.Damaged() {
		t.Errorf("while reads failed: %+v", report)
	}
	r.open() // and the rig checks for leaks
}

func TestTheCheckerVisitsASharedPageOnce(t *testing.T) {
	r := newFamily(t)
	must(t, r.Clone("clone", "a", "b", "c", "d"))
	st := r.Stats()
	must(t, r.Close())
	if report := check(t, r.disk); report.AllTreePages != st.AllTreePages || st.AllTreePages != st.TreePages+2+1 || report.DataBytes != 750*blockSize {
		t.Errorf("the volume has %d pages, of which %d are the default disk's; the checker says %+v", st.AllTreePages, st.TreePages, report)
	}
}

func TestTheCheckerVerifiesSharing(t *testing.T) {
	r := newFamily(t)
	own := r.leafOf("clone", 0)
	must(t, r.Close())
	const first, sixtieth = 0, 60 // extents of the clone's own, and shared
	edit := func(change func([]rawleaf.Extent)) func(specimen) {
		return func(s specimen) { s.forge(own, func(b []byte) { rawleaf.Edit(b, change) }) }
	}
	bump := func(offset int) func(specimen) {
		return func(s specimen) {
			for _, at := range s.blocks(catalogPageMagic) {
				s.forge(at, func(b []byte) { b[store.BodyStart+2*recordSize+offset]++ })
			}
		}
	}
	for detail, forge := range map[string]func(specimen){
		"its origin lacks it":    edit(func(e []rawleaf.Extent) { e[first].Birth = 0 }),
		"another owner":          edit(func(e []rawleaf.Extent) { e[sixtieth].Birth = e[first].Birth }),
		"its own data and pages": bump(addedOffset),
		"that its origin added":  bump(droppedOffset),
	} {
		s := specimen{disk: r.disk.Clone()}
		forge(s)
		if report := check(t, s.disk); !report.Damaged() || !strings.Contains(report.Problems[0].Detail, detail) || !slices.Equal(report.Affected, []string{"clone"}) {
			t.Errorf("%s: %+v", detail, report)
		}
	}
}

func TestDamageToTheCatalog(t *testing.T) {
	r := newFamily(t)
	must(t, r.Clone("clone", strings.Split("a b c d e f g h i j k l m", " ")...)) // into a second page
	must(t, r.Close())
	s := specimen{disk: r.disk}
	var copies []store.PBN
	for _, at := range s.blocks(catalogPageMagic) {
		s.disk.Edit(at, func(b []byte) {
			if strings.Contains(string(b), "apart") {
				copies = append(copies[max(len(copies)-1, 0):], at)
			}
		})
	}

	both := s.clone()
	for _, at := range copies {
		both.disk.Edit(at, func(b []byte) { b[100] ^= 1 })
	}
	if _, err := OpenDevice(both.disk.Open(), r.opts); !errors.Is(err, backing.ErrDamaged) || !check(t, both.disk).Damaged() {
		t.Errorf("with both copies lost, a writable open gives %v", err)
	}
	opts := smallCache()
	opts.ReadOnly = true
	v, err := OpenDevice(both.disk.Open(), opts)
	must(t, err)
	(&rig{Volume: v, t: t}).expectScattered("m", 50, 2)
	if _, err := v.List(t.Context()); err != nil || !errors.Is(v.Stats().Unrecovered, backing.ErrDamaged) {
		t.Errorf("read-only, a list gives %v, and the volume reports %v", err, v.Stats().Unrecovered)
	}
	must(t, v.Close())

	s.disk.Edit(copies[0], func(b []byte) { b[100] ^= 1 })
	if report := check(t, s.disk); len(report.Notes) != 1 || report.Damaged() {
		t.Errorf("with one copy lost: %+v", report)
	}
	r.open()
	r.expectScattered("apart", 100, 3)
	r.kill()
	if report := check(t, s.disk); len(report.Notes) != 0 {
		t.Errorf("an open has not mended it: %+v", report)
	}
}

// A record is given arbitrary content under a sound checksum.
func FuzzCatalog(f *testing.F) {
	r := newFamily(f)
	must(f, r.Close())
	sound := specimen{disk: r.disk}
	pages := sound.blocks(catalogPageMagic)
	for off := uint16(0); off < 4*recordSize; off += 4 {
		f.Add(off, []byte{byte(off / 4 % 5)})
	}
	// Each record loses its name, which makes a draft of a disk that may have snapshots.
	const nameLength = 3
	for off := uint16(nameLength); off < 4*recordSize; off += recordSize {
		f.Add(off, []byte{0})
	}
	f.Fuzz(func(t *testing.T, off uint16, patch []byte) {
		s := sound.clone()
		for _, at := range pages[len(pages)-2:] {
			s.forge(at, func(b []byte) { copy(b[store.BodyStart+off%(5*recordSize):store.BodyEnd], patch) })
		}
		report, err := checkCopy(s.disk)
		passed := err == nil && !report.Damaged()
		v, err := OpenDevice(s.disk.Open(), smallCache())
		if err == nil {
			_, list := v.List(t.Context())
			_, held := v.HeldBytes(t.Context())
			err = errors.Join(list, held)
			if names := v.Names(); len(names) > 0 {
				_, remove := v.Delete(t.Context(), DeleteOptions{WithSnapshots: true}, names[len(names)-1])
				err = errors.Join(err, remove)
			}
			err = errors.Join(err, v.Close())
		}
		if err != nil && (passed || !errors.Is(err, backing.ErrDamaged)) || passed && check(t, s.disk).Damaged() {
			t.Fatalf("%v; the checker had said %+v, and now says %+v", err, report, check(t, s.disk))
		}
	})
}
