package volume

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// differences is Diff by the model: two images differ wherever they do not share a block.
func (m *image) differences(from *image) (all []Difference) {
	for i, b := range m.blocks {
		if i < len(from.blocks) && b == from.blocks[i] || i >= len(from.blocks) && b == nil {
			continue
		}
		off := int64(i) * blockSize
		if last := len(all) - 1; last >= 0 && all[last].Offset+all[last].Length == off && all[last].Zero == (b == nil) {
			all[last].Length += blockSize
		} else {
			all = append(all, Difference{off, blockSize, b == nil})
		}
	}
	return all
}

func (m *image) ancestor() *image {
	for m.base != nil {
		m = m.base
	}
	return m
}

func differencesOf(v *Volume, fromName, name string) (all []Difference, err error) {
	from, err := v.OpenDisk(fromName, "diff")
	if err != nil {
		return nil, err
	}
	defer from.Close()
	d, err := v.OpenDisk(name, "diff")
	if err != nil {
		return nil, err
	}
	defer d.Close()
	for diff, err := range d.Diff(from, 0, d.size.Load()) {
		if err != nil {
			return nil, err
		}
		all = append(all, diff)
	}
	return all, nil
}

// compareDifferences takes every pair, in both directions.
func (h *history) compareDifferences() {
	for _, from := range h.model.named() {
		for _, to := range h.model.named() {
			got, err := differencesOf(h.Volume, from.name, to.name)
			if from.ancestor() != to.ancestor() {
				if !errors.Is(err, ErrUnrelated) {
					h.t.Fatalf("from %s to %s: %v", from.name, to.name, err)
				}
			} else if want := to.differences(from); err != nil || !slices.Equal(got, want) {
				h.t.Fatalf("from %s to %s: got (%v)\n%v, want\n%v", from.name, to.name, err, got, want)
			}
		}
	}
}

// replication keeps the disk "copy" of one volume like a disk of another.
type replication struct {
	*history
	replica *history // its model has only what it must hold
	disk    *image
	last    *image // the snapshot that the replica's disk is at
}

func TestAReplicaMatchesItsSource(t *testing.T) {
	base := seed.Pick(t)
	for i := range shortened(*historiesFlag) {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			t.Parallel()
			r := rand.New(rand.NewPCG(base, uint64(i)))
			open := func() *history {
				return &history{t: t, rand: r, rig: newRig(t, simdisk.Options{Size: int64(i%2) << 28}, store.Layout{LogSize: 4 * smallestLog})}
			}
			rep := replication{history: open(), replica: open()}
			rep.disk = rep.model.find(rep.add(2000))
			rep.run()
		})
	}
}

func (r *replication) run() {
	for step := range 20 {
		r.load(step == 0)
		switch old := r.model[r.rand.IntN(len(r.model))]; r.rand.IntN(5) {
		case 0:
			r.disk.blocks = append(r.disk.blocks, make([]*modelBlock, 100)...)
			must(r.t, r.GrowDisk(r.disk.name, int64(len(r.disk.blocks))*blockSize))
			r.load(false)
		case 1:
			if old != r.disk {
				must(r.t, r.Rollback(old.name))
				r.disk.blocks = slices.Clone(old.blocks)
			}
		}
		next := r.freeze(r.disk, r.disk.name+"@"+r.newName())
		must(r.t, r.Snapshot(next.name))
		for r.replicate(next) != nil {
			r.replica.compareContent()
		}
		r.replica.compareContent()
		if step%4 == 3 { // the older snapshots go, on either side by itself
			side := []*history{r.history, r.replica}[r.rand.IntN(2)]
			name := side.model[1].name
			side.model = slices.Delete(side.model, 1, 2)
			_, err := side.Delete(r.t.Context(), DeleteOptions{NoWait: true}, name)
			must(r.t, err)
		}
	}
}

// replicate sends one snapshot. Half the time, one side dies meanwhile.
func (r *replication) replicate(snapshot *image) error {
	var since string
	if r.last != nil {
		since = r.last.name
	}
	victim := []*history{r.history, r.replica, nil, nil}[r.rand.IntN(4)]
	if victim != nil {
		victim.handle.SetHook(powerCuts{rand: r.rand}.newFuse(60).burn)
	}
	from, to := io.Pipe()
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		if err := r.Send(r.t.Context(), to, snapshot.name, since); err != nil && victim == nil {
			r.t.Error(err)
		}
		to.Close() // as when a process dies
	}()
	_, err := r.replica.Receive(r.t.Context(), from, "copy")
	from.Close()
	<-sent
	if victim == nil {
		must(r.t, err)
	} else {
		if victim.kill(); victim == r.replica && r.rand.IntN(2) == 0 {
			victim.disk.CutPower(r.rand)
		}
		mustBeSound(r.t, victim.disk)
		victim.open()
	}

	// Whatever the receiver said, it has done all or nothing.
	name := "copy" + strings.TrimPrefix(snapshot.name, r.disk.name)
	if copies, missing := r.replica.List(r.t.Context(), name); missing == nil {
		originals, listErr := r.List(r.t.Context(), snapshot.name)
		must(r.t, listErr)
		if got, want := copies[0], originals[0]; got.ID != want.ID || got.Size != want.Size || !got.Created.Equal(want.Created) || got.MappedBytes != want.MappedBytes {
			r.t.Fatalf("the copy is %+v, and the original %+v", got, want)
		}
		if r.last == nil {
			r.replica.model = images{{name: "copy"}}
		}
		r.last, r.replica.model[0].blocks, err = snapshot, snapshot.blocks, nil
		r.replica.model = append(r.replica.model, &image{name: name, blocks: snapshot.blocks})
	} else if err == nil {
		r.t.Fatalf("%s was received, and is gone: %v", name, missing)
	}
	must(r.t, r.replica.FinishDeletes(r.t.Context()))
	if st := r.replica.Stats(); st.Disks+st.Snapshots != len(r.replica.model) || st.DataBytes > r.mostData() {
		r.t.Fatalf("the replica has %+v, and should have %d names and %d bytes", st, len(r.replica.model), r.mostData())
	}
	return err
}

// mostData returns what the replica's snapshots can hold. It gets again what the source has rolled back to.
func (r *replication) mostData() (bytes int64) {
	previous := &image{}
	for _, m := range r.replica.model[min(1, len(r.replica.model)):] {
		for _, d := range m.differences(previous) {
			if !d.Zero {
				bytes += d.Length
			}
		}
		previous = m
	}
	return bytes
}

func sent(t *testing.T, v *Volume, name, since string) []byte {
	t.Helper()
	var out bytes.Buffer
	must(t, v.Send(t.Context(), &out, name, since))
	return out.Bytes()
}

// reading calls first when it is first read from.
type reading struct {
	first func()
	io.Reader
}

func (r *reading) Read(p []byte) (int, error) {
	if first := r.first; first != nil {
		r.first = nil
		first()
	}
	return r.Reader.Read(p)
}

func TestARefusedStreamChangesNothing(t *testing.T) {
	source := newRig(t, simdisk.Options{}, terabyte)
	for i, name := range []string{"default@a", "default@b"} {
		source.put(filled(byte(i+1), 3*streamPiece), int64(i)*blockSize)
		must(t, source.Snapshot(name))
	}
	full, step := sent(t, source.Volume, "default@a", ""), sent(t, source.Volume, "default@b", "default@a")
	damaged := bytes.Clone(step)
	damaged[len(step)/2]++
	midway := func(do func()) io.Reader {
		return io.MultiReader(bytes.NewReader(step[:len(step)/2]), &reading{do, bytes.NewReader(step[len(step)/2:])})
	}
	rollBack := func(r *rig) { must(r.t, r.Rollback("default@a")) }
	var client *Disk

	for name, c := range map[string]struct {
		stream func(*rig) io.Reader
		want   error
		mend   func(*rig)
	}{
		"cut short":   {func(*rig) io.Reader { return bytes.NewReader(step[:len(step)-64]) }, ErrStream, nil},
		"damaged":     {func(*rig) io.Reader { return bytes.NewReader(damaged) }, ErrStream, nil},
		"full, again": {func(*rig) io.Reader { return bytes.NewReader(full) }, ErrExists, nil},
		"changed":     {func(r *rig) io.Reader { r.put([]byte{9}, 0); return bytes.NewReader(step) }, ErrDiverged, rollBack},
		"changed meanwhile": {func(r *rig) io.Reader {
			return midway(func() { must(r.t, r.Trim(0, blockSize)) })
		}, ErrDiverged, rollBack},
		"attached meanwhile": {func(r *rig) io.Reader {
			return midway(func() {
				_, err := r.Delete(t.Context(), DeleteOptions{}, "default@a")
				if client, _ = r.OpenDisk(DefaultDisk, "a client"); !errors.Is(err, ErrAttached) {
					r.t.Fatalf("deleting the base: %v", err)
				}
			})
		}, ErrAttached, func(r *rig) { must(r.t, client.Close()) }},
		"another base": {func(r *rig) io.Reader {
			must(r.t, errors.Join(r.Rename("default@a", "default@real"), r.Snapshot("default@a")))
			return bytes.NewReader(step)
		}, ErrDiverged, func(r *rig) {
			must(r.t, errors.Join(r.Rename("default@a", "default@other"), r.Rename("default@real", "default@a")))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, simdisk.Options{}, store.Layout{})
			_, err := r.Receive(t.Context(), bytes.NewReader(full), DefaultDisk)
			must(t, err)
			if _, err := r.Receive(t.Context(), c.stream(r), DefaultDisk); !errors.Is(err, c.want) {
				t.Fatalf("got %v, want %v", err, c.want)
			}
			if c.mend != nil {
				c.mend(r)
				must(t, r.FinishDeletes(t.Context()))
			}
			if got := r.Stats().DataBytes; got != 3*streamPiece {
				t.Errorf("it is left with %d bytes", got)
			}
			got, err := r.Receive(t.Context(), bytes.NewReader(step), DefaultDisk)
			if err != nil || got != (Received{"default@b", true}) {
				t.Fatalf("the retry gave %+v, %v", got, err)
			}
			r.expect(append(filled(1, blockSize), filled(2, 3*streamPiece)...), 0)
		})
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestADiskIsSentAsItWasAtOneInstant(t *testing.T) {
	r := newRig(t, simdisk.Options{}, store.Layout{Size: 3*streamPiece + 100})
	want := filled(1, 3*streamPiece+100)
	r.put(want, 0)
	var out bytes.Buffer
	must(t, r.Send(t.Context(), writerFunc(func(p []byte) (int, error) {
		r.put(filled(2, len(want)), 0)
		if _, err := r.Delete(t.Context(), DeleteOptions{}, DefaultDisk); !errors.Is(err, ErrAttached) {
			t.Errorf("deleting it: %v", err)
		}
		return out.Write(p)
	}), DefaultDisk, ""))
	if got := r.Stats().DataBytes; got != 3*streamPiece+blockSize {
		t.Errorf("the send has left %d bytes of data", got)
	}

	got, err := r.Receive(t.Context(), &out, "copy")
	if err != nil || got != (Received{Verified: true}) || !slices.Equal(r.Names(), []string{"copy", DefaultDisk}) {
		t.Fatalf("got %+v, %v, and the names %v", got, err, r.Names())
	}
	d, err := r.OpenDisk("copy", "")
	must(t, err)
	expect(t, d, want, 0)
	_, err = d.WriteAt(want, 0)
	must(t, err)
}

func TestACloneIsSentSinceItsOrigin(t *testing.T) {
	source, replica := newRig(t, simdisk.Options{}, store.Layout{}), newRig(t, simdisk.Options{}, store.Layout{})
	must(t, errors.Join(source.Add("golden", 1<<20), source.Snapshot("golden@v1"), source.Clone("golden@v1", DefaultDisk)))
	source.put(filled(1, blockSize), 0)
	must(t, source.Snapshot("default@a"))
	_, err := replica.Receive(t.Context(), bytes.NewReader(sent(t, source.Volume, "golden@v1", "")), "golden")
	must(t, errors.Join(err, replica.Clone("golden@v1", DefaultDisk)))
	_, err = replica.Receive(t.Context(), bytes.NewReader(sent(t, source.Volume, "default@a", "golden@v1")), DefaultDisk)
	must(t, err)
	replica.expect(filled(1, blockSize), 0)
}
