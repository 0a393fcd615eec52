package volume

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// attach opens a disk or snapshot until the volume is closed.
func (r *rig) attach(name string) *Disk {
	r.t.Helper()
	d, err := r.OpenDisk(name, "client of "+name)
	must(r.t, err)
	return d
}

// haltUpkeep leaves it to the test to free what is deleted.
func (r *rig) haltUpkeep() {
	r.stopUpkeep()
	r.upkeep.Wait()
}

// attachAnd has a disk open while it calls use.
func (r *rig) attachAnd(name string, use func(*Disk) error) error {
	d := r.attach(name)
	return errors.Join(use(d), d.Close())
}

// scatter writes every other block of the first 2n, so that each is an extent.
func (r *rig) scatter(name string, n int64, fill byte) {
	r.t.Helper()
	d := r.attach(name)
	for i := range n {
		_, err := d.WriteAt(filled(fill, blockSize), 2*i*blockSize)
		must(r.t, err)
	}
	must(r.t, d.Close())
}

func (r *rig) expectScattered(name string, n int64, fill byte) {
	r.t.Helper()
	d := r.attach(name)
	for i := range n {
		expect(r.t, d, filled(fill, blockSize), 2*i*blockSize)
	}
	must(r.t, d.Close())
}

func TestARefusedChangeChangesNothing(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	must(t, r.Add("busy", 1<<20))
	must(t, r.Add("watched", 1<<20))
	must(t, r.Snapshot("default@a", "default@b", "busy@a", "watched@a"))
	remove := func(names ...string) error {
		_, err := r.Delete(t.Context(), DeleteOptions{}, names...)
		return err
	}
	for _, readOnly := range []bool{false, true} {
		r.opts.ReadOnly = readOnly
		r.reopen()
		r.attach("busy")
		r.attach("watched@a")
		before, err := r.List(t.Context())
		must(t, err)
		checkpoints := r.Stats().Checkpoints
		_, missing := r.OpenDisk("default@c", "")
		_, unlisted := r.List(t.Context(), "busy", "nope")
		for i, c := range []struct {
			got, want error
			says      string
		}{
			{r.Add("", 4096), ErrName, "1 to 128"},
			{r.Add(strings.Repeat("a", 129), 4096), ErrName, "1 to 128"},
			{r.Add("-a", 4096), ErrName, "starts with"},
			{r.Add("a b", 4096), ErrName, `' '`},
			{r.Add("é", 4096), ErrName, "ASCII"},
			{r.Add("a@b", 4096), ErrName, "a disk is needed"},
			{r.Add("busy", 4096), ErrExists, "disk busy"},
			{r.Add("a", 4095), ErrDiskSize, "4095"},
			{r.Add("a", MaxSize+1), ErrDiskSize, "1 PiB"},
			{r.Snapshot(), ErrName, "none"},
			{r.Snapshot("default"), ErrName, "DISK@NAME"},
			{r.Snapshot("default@"), ErrName, "1 to 128"},
			{r.Snapshot("default@a@b"), ErrName, "'@'"},
			{r.Snapshot("default@c", "default@a"), ErrExists, "snapshot default@a"},
			{r.Snapshot("default@c", "default@c"), ErrName, "twice"},
			{r.Snapshot("default@c", "nope@c"), ErrNotFound, "disk nope"},
			{r.Snapshot(make([]string, MaxNames)...), ErrTooMany, "150000"},
			{r.Clone("default@c", "a"), ErrNotFound, "snapshot default@c"},
			{r.Clone("default", "a", "busy"), ErrExists, "disk busy"},
			{r.Rollback("default"), ErrName, "DISK@NAME"},
			{r.Rollback("busy@a"), ErrAttached, "by client of busy"},
			{r.Rename("busy", "a"), ErrAttached, "by client of busy"},
			{r.Rename("watched", "a"), ErrAttached, "watched@a is in use"},
			{r.Rename("default", "busy"), ErrExists, "disk busy"},
			{r.Rename("default@a", "default@b"), ErrExists, "default@b"},
			{r.Rename("default@a", "busy@b"), ErrName, "default@"},
			{r.Rename("default", "default@c"), ErrName, "a disk is needed"},
			{r.GrowDisk("default@a", MaxSize), ErrName, "a disk is needed"},
			{remove(), ErrName, "none"},
			{remove("default@a", "nope"), ErrNotFound, "disk nope"},
			{remove("default", "default@a"), ErrHasSnapshots, "default@b"},
			{remove("default@a", "watched@a"), ErrAttached, "by client of watched@a"},
			{missing, ErrNotFound, "default@c"},
			{unlisted, ErrNotFound, "nope"},
		} {
			if !errors.Is(c.got, c.want) || !strings.Contains(c.got.Error(), c.says) {
				t.Errorf("case %d: got %v, want %v with %q", i, c.got, c.want, c.says)
			}
		}
		if readOnly && (!errors.Is(r.Snapshot("default@c"), syscall.EROFS) || !errors.Is(remove("default@a"), syscall.EROFS)) {
			t.Error("a read-only volume took a change")
		}
		if after, err := r.List(t.Context()); err != nil || !reflect.DeepEqual(after, before) || r.Stats().Checkpoints != checkpoints {
			t.Errorf("the volume has changed, to %+v (%v)", after, err)
		}
	}
}

func TestASnapshotIsReadOnly(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	r.put(filled(1, blockSize), 0)
	must(t, r.Snapshot("default@a"))
	d := r.attach("default@a")
	_, write := d.WriteAt([]byte{2}, 0)
	for i, err := range []error{write, d.Trim(0, blockSize), d.Zero(0, 1), d.Provision(0, 1)} {
		if !errors.Is(err, syscall.EROFS) {
			t.Errorf("call %d: %v", i, err)
		}
	}
	if d.TryWriteAt(filled(2, blockSize), 0) || !d.ReadOnly() {
		t.Error("it takes writes")
	}
	expect(t, d, filled(1, blockSize), 0)
	must(t, d.Close())
	if _, err := d.ReadAt(make([]byte, 1), 0); !errors.Is(err, os.ErrClosed) {
		t.Errorf("a read after Close: %v", err)
	}
}

func TestTheVolumesOwnMethodsFollowTheDefaultName(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	r.put(filled(1, blockSize), 0)
	must(t, r.Rename(DefaultDisk, "other"))
	_, err := r.ReadAt(make([]byte, 1), 0)
	if st := r.Stats(); !errors.Is(err, ErrNotFound) || !errors.Is(r.Grow(MaxSize), ErrNotFound) || st.Size != 0 || st.MappedBytes != 0 || r.TryWriteAt(filled(1, blockSize), 0) {
		t.Errorf("with no default disk, a read gives %v, and the volume has %+v", err, st)
	}
	must(t, r.Clone("other", DefaultDisk))
	r.expect(filled(1, blockSize), 0)
	_, err = r.Delete(t.Context(), DeleteOptions{}, DefaultDisk)
	must(t, err)
	if err := r.Trim(0, 1); !errors.Is(err, ErrNotFound) {
		t.Errorf("a trim of the deleted disk: %v", err)
	}
}

func TestARollbackRestoresTheSize(t *testing.T) {
	r := newRig(t, simdisk.Options{}, store.Layout{Size: blockSize})
	must(t, r.Snapshot("default@small"))
	must(t, r.Grow(2*blockSize))
	r.put([]byte{1}, blockSize)
	must(t, r.Rollback("default@small"))
	if _, err := r.WriteAt([]byte{1}, blockSize); !errors.Is(err, syscall.ENOSPC) || r.Stats().Size != blockSize {
		t.Errorf("a write past the old end gives %v, and the size is %d", err, r.Stats().Size)
	}
	must(t, r.Grow(2*blockSize))
	r.expect([]byte{0}, blockSize)
}

func TestASharedBlockIsReplacedOnce(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	r.put(filled(1, 16*blockSize), 0)
	must(t, r.Snapshot("default@a"))
	var places []int64
	for range 3 {
		r.put([]byte{2}, 5*blockSize+7)
		pc, err := r.byDefault.Load().locate(5*blockSize, 1)
		must(t, err)
		places = append(places, pc.at)
	}
	if st := r.Stats(); st.DataBytes != 17*blockSize || places[0] != places[1] || places[0] != places[2] {
		t.Errorf("three writes went to %v, and left %d bytes of data", places, st.DataBytes)
	}
}

func TestWorkFollowsTheChangeAndNotTheMap(t *testing.T) {
	const extents = 40_000 // three levels
	r := newRig(t, simdisk.Options{}, terabyte)
	r.scatter(DefaultDisk, extents, 1)
	r.reopen()
	must(t, r.Snapshot("default@a"))
	r.put([]byte{2}, 0)
	must(t, r.Snapshot("default@b"))
	r.put([]byte{2}, extents*blockSize)
	must(t, r.Snapshot("default@c"))
	must(t, r.Clone("default@a", "clone"))
	must(t, r.Clone(DefaultDisk, "live"))
	must(t, r.Rollback("default@b"))
	_, err := r.List(t.Context())
	must(t, err)
	freed, err := r.Delete(t.Context(), DeleteOptions{}, "clone", "live", "default@a", "default@c")
	must(t, err)
	if st := r.Stats(); freed != 2*blockSize || st.Cache.Misses[LeafPages]+st.Cache.Misses[InteriorPages] > 5 {
		t.Errorf("it freed %d bytes, and read %v of %d pages", freed, st.Cache.Misses, st.AllTreePages)
	}
}

func TestClonesShareTheirCachedPages(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	r.scatter(DefaultDisk, 3000, 1)
	must(t, r.Clone(DefaultDisk, "a", "b", "c"))
	r.reopen()
	r.expectScattered("a", 3000, 1)
	one := r.Stats().Cache.Misses
	r.expectScattered("b", 3000, 1)
	r.expectScattered("c", 3000, 1)
	if all := r.Stats().Cache.Misses; all != one || one[LeafPages] == 0 {
		t.Errorf("one clone made %v misses, and three made %v", one, all)
	}
}

// The commit is held up in its first sync, as on a slow host.
func TestRequestsGoOnWhileASnapshotIsCommitted(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	r.put(filled(1, blockSize), 0)
	syncing, resume, done := make(chan struct{}), make(chan struct{}), make(chan error)
	var first atomic.Bool
	r.handle.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Sync && !first.Swap(true) {
			close(syncing)
			<-resume
		}
		return nil
	})
	go func() { done <- r.Snapshot("default@a") }()
	<-syncing
	r.put(filled(2, blockSize), 0)
	r.expect(filled(2, blockSize), 0)
	close(resume)
	must(t, <-done)
	r.expectScattered("default@a", 1, 1)
}

func TestADiskThatIsStuckHoldsUpNoOther(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	must(t, r.Add("other", 1<<30))
	reading, resume, done := make(chan struct{}), make(chan struct{}), make(chan error)
	r.put(filled(1, blockSize), 0)
	r.reopen()
	var first atomic.Bool
	r.handle.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Read && !first.Swap(true) {
			close(reading)
			<-resume
		}
		return nil
	})
	go func() { done <- r.Trim(0, 1<<40) }()
	<-reading
	r.scatter("other", 1000, 2)
	must(t, r.Snapshot("other@a"))
	r.expectScattered("other@a", 1000, 2)
	close(resume)
	must(t, <-done)
}

func TestACheckpointWritesOnlyTheCatalogThatChanged(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	names := make([]string, 5000) // under three index blocks
	for i := range names {
		names[i] = fmt.Sprint("clone", i)
	}
	must(t, r.Clone(DefaultDisk, names...))
	r.reopen()
	calls := r.count()
	must(t, r.Snapshot("clone2500@a"))
	// Two pages and their index blocks, all twice; the space map; the superblocks.
	if n := calls[simdisk.Write].Load(); n > 8+3+2 {
		t.Errorf("a snapshot took %d writes", n)
	}

	_, err := r.Delete(t.Context(), DeleteOptions{WithSnapshots: true}, names...)
	must(t, err)
	r.reopen()
	if st := r.Stats(); st.Disks != 1 || st.Snapshots != 0 || st.UsedBytes > 13<<20 {
		t.Errorf("with one empty disk left: %+v", st)
	}
}

// The volume is opened again, and checked, after every step of each removal.
func TestARemovalResumesFromAnyStep(t *testing.T) {
	const extents = 3000
	r := newRig(t, simdisk.Options{}, terabyte)
	r.put(filled(1, 2*extents*blockSize), 0)
	must(t, r.Snapshot("default@long"))
	r.scatter(DefaultDisk, extents, 2)
	must(t, r.Snapshot("default@kept"))
	r.scatter(DefaultDisk, extents, 3)

	r.haltUpkeep()
	must(t, r.Rollback("default@kept"))
	_, err := r.Delete(t.Context(), DeleteOptions{NoWait: true}, "default@long", "default@kept")
	must(t, err)
	halves := 0
	for r.Stats().Deleting > 0 {
		if r.reapStep(); r.catalog.HalfFreed() {
			halves++
		}
		r.put([]byte{2}, 2*int64(halves)*50*blockSize)
		must(t, r.checkpointNow())
		mustBeSound(t, r.disk)
		other := &rig{t: t, disk: r.disk.Clone(), opts: r.opts}
		other.open()
		must(t, other.FinishDeletes(t.Context()))
		other.expect(slices.Repeat(slices.Concat(filled(2, blockSize), filled(1, blockSize)), extents), 0)
		if st := other.Stats(); st.DataBytes != 2*extents*blockSize {
			t.Fatalf("resumed, it leaves %d bytes", st.DataBytes)
		}
		must(t, other.Close())
		mustBeSound(t, other.disk)
	}
	if halves < 4 {
		t.Errorf("only %d steps stopped halfway", halves)
	}
}

// The snapshot's last blocks are freed first, so the file ends below what its one leaf points to.
func TestAHalfFreedLeafIsNotDamage(t *testing.T) {
	const blocks = 6000
	r := newRig(t, simdisk.Options{}, terabyte)
	must(t, r.Add("gap", 1<<30)) // which leaves the disk's later writes room below the snapshot's
	must(t, r.attachAnd("gap", func(d *Disk) error { return d.Provision(0, 2*blocks*blockSize) }))
	r.put(filled(1, blocks*blockSize), 1<<20)
	r.put(filled(1, 1<<20), 0)
	must(t, r.Snapshot("default@a"))
	_, err := r.Delete(t.Context(), DeleteOptions{}, "gap")
	must(t, err)
	must(t, r.Trim(0, 1<<20))
	r.scatter(DefaultDisk, blocks/2, 2)
	r.haltUpkeep()
	_, err = r.Delete(t.Context(), DeleteOptions{NoWait: true}, "default@a")
	must(t, err)
	_, before := r.store.Bounds()
	r.reapStep()
	must(t, r.Close())
	if _, after := r.store.Bounds(); after >= before || !r.catalog.HalfFreed() {
		t.Fatalf("the end went from block %d to %d", before, after)
	}
	mustBeSound(t, r.disk)
}

func TestAFullVolumeWithSnapshots(t *testing.T) {
	for name, quota := range map[string]int64{"at capacity": 0, "full host": 80 << 20} {
		t.Run(name, func(t *testing.T) {
			const extents = 15_000 // in more leaves than the reserve has blocks
			layout := store.Layout{Size: 1 << 30, Capacity: 80 << 20, LogSize: smallestLog}
			if quota > 0 {
				layout.Capacity = 0
			}
			r := newRig(t, simdisk.Options{}, layout)
			r.disk.SetQuota(quota)
			r.scatter(DefaultDisk, extents, 1)
			must(t, r.Snapshot("default@old"))
			r.scatter(DefaultDisk, 500, 2)
			must(t, r.Clone("default@old", "clone"))
			must(t, r.Snapshot("clone@start"))
			end := r.fill(512 << 20)

			// What needs space is refused, and cannot use up what the rest needs.
			clone, refused := r.attach("clone"), 0
			_, write := clone.WriteAt([]byte{3}, 0)
			for i := int64(0); i < extents; i += 100 {
				if err := clone.Trim(2*i*blockSize, blockSize); store.IsNoSpace(err) {
					refused++
				} else {
					must(t, err)
				}
			}
			var snapshot error
			for i := 0; snapshot == nil; i++ {
				snapshot = r.Snapshot(fmt.Sprint("clone@", i))
			}
			if !store.IsNoSpace(write) || refused == 0 || !store.IsNoSpace(snapshot) {
				t.Fatalf("a write gives %v and a snapshot %v, and %d trims were refused", write, snapshot, refused)
			}
			r.put([]byte{4}, end-1)
			must(t, r.Sync())
			r.kill()
			r.open()
			must(t, r.Rollback("clone@start"))
			must(t, r.Trim(end-blockSize, blockSize))

			_, err := r.Delete(t.Context(), DeleteOptions{WithSnapshots: true, NoWait: true}, "clone", "default@old")
			must(t, err)
			r.kill()
			r.open()
			must(t, r.FinishDeletes(t.Context()))
			r.put(filled(5, 400*blockSize), end)
			r.expectScattered(DefaultDisk, 500, 2)
		})
	}
}
