package volume

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

var historiesFlag = flag.Int("histories", defaultHistories, "how many volumes TestFamilyMatchesModel takes through a random history")

// modelBlock has the byte that fills each sector. Its address stands for its
// place in the volume, so images that point to the same one share it.
type modelBlock [sectorsPerBlock]byte

// image is a disk, a snapshot, or with no name a deleted one that others descend from.
type image struct {
	name   string
	base   *image
	blocks []*modelBlock // nil for a hole
}

// images is the model. It knows nothing of births or trees, and finds each
// figure by counting all blocks.
type images []*image

func (all images) named() images {
	return slices.DeleteFunc(slices.Clone(all), func(m *image) bool { return m.name == "" })
}

func (all images) find(name string) *image {
	return all[slices.IndexFunc(all, func(m *image) bool { return m.name == name })]
}

func (all images) dataBytes() int64 {
	distinct := map[*modelBlock]bool{nil: true}
	for _, m := range all {
		for _, b := range m.blocks {
			distinct[b] = true
		}
	}
	return int64(len(distinct)-1) * blockSize
}

// without returns a copy from which the given names, and all that can then go, have gone.
func (all images) without(names ...string) (left images) {
	copies := map[*image]*image{}
	for _, m := range all {
		copies[m] = &image{m.name, m.base, m.blocks}
		left = append(left, copies[m])
	}
	for _, m := range left {
		if m.base = copies[m.base]; slices.Contains(names, m.name) {
			m.name = ""
		}
	}
	for i := 0; i < len(left); i++ {
		m := left[i]
		dependents := slices.DeleteFunc(slices.Clone(left), func(d *image) bool { return d.base != m })
		if m.name == "" && len(dependents) <= 1 {
			for _, d := range dependents {
				d.base = m.base
			}
			left, i = slices.Delete(left, i, i+1), -1
		}
	}
	return left
}

func (m *image) origin() string {
	for m = m.base; m != nil; m = m.base {
		if m.name != "" {
			return m.name
		}
	}
	return ""
}

// put fills sectors with one byte. A block of zeros is a hole.
func (m *image) put(first, n int, fill byte) {
	for s := first; s < first+n; s++ {
		var b modelBlock
		if old := m.blocks[s/sectorsPerBlock]; old != nil {
			b = *old
		}
		if fill == 0 && b[s%sectorsPerBlock] == 0 {
			continue
		}
		b[s%sectorsPerBlock] = fill
		if m.blocks[s/sectorsPerBlock] = &b; b == (modelBlock{}) {
			m.blocks[s/sectorsPerBlock] = nil
		}
	}
}

// history takes a volume and its model through the same random steps.
type history struct {
	*rig
	t     *testing.T
	rand  *rand.Rand
	model images
	count int
}

func TestFamilyMatchesModel(t *testing.T) {
	base := seed.Pick(t)
	for i := range shortened(*historiesFlag) {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			t.Parallel()
			// On the block device, free blocks keep their former owner's data.
			h := &history{t: t, rand: rand.New(rand.NewPCG(base, uint64(i)))}
			h.rig = newRig(t, simdisk.Options{Size: int64(i%2) << 28}, store.Layout{LogSize: 4 * smallestLog})
			h.run()
		})
	}
}

func (h *history) run() {
	const steps, blocks = 60, 3000
	h.add(blocks)
	empty := h.Stats().UsedBytes
	for step := range steps {
		// The freeing that one step leaves to the background overlaps the next.
		h.load(step == 0)
		h.administer(blocks)
		switch h.rand.IntN(10) {
		case 0:
			h.reopen()
		case 1:
			must(h.t, h.Sync())
			h.kill()
			mustBeSound(h.t, h.disk)
			h.open()
		case 2, 3, 4:
			h.compareFigures()
		case 5:
			h.compareContent()
		case 6, 7:
			h.compareDifferences()
		}
	}
	h.compareContent()

	keep := h.add(blocks)
	for len(h.model) > 1 {
		named := h.model.named()
		if m := named[h.rand.IntN(len(named))]; m.name != keep {
			h.delete(false, m.name)
		}
	}
	h.reopen()
	if st := h.Stats(); st.DataBytes != 0 || st.AllTreePages != 0 || st.Deleting != 0 || st.UsedBytes > empty+64*blockSize {
		h.t.Errorf("an empty volume took %d bytes, and this one has %+v", empty, st)
	}
}

func (h *history) newName() string {
	h.count++
	return fmt.Sprint("n", h.count)
}

func (h *history) add(blocks int) string {
	name := h.newName()
	must(h.t, h.Add(name, int64(blocks)*blockSize))
	h.model = append(h.model, &image{name: name, blocks: make([]*modelBlock, blocks)})
	return name
}

// load writes to and trims most of the disks, all at once.
func (h *history) load(heavy bool) {
	errs := make([]error, len(h.model))
	var clients sync.WaitGroup
	for i, m := range h.model {
		if m.name == "" || isSnapshot(m.name) || !heavy && h.rand.IntN(3) == 0 {
			continue
		}
		d, err := h.OpenDisk(m.name, "load")
		must(h.t, err)
		r, requests := rand.New(rand.NewPCG(h.rand.Uint64(), 0)), 1<<h.rand.IntN(9)
		if heavy {
			requests = 3000
		}
		clients.Go(func() {
			for ; requests > 0 && errs[i] == nil; requests-- {
				errs[i] = changeBoth(d, m, r)
			}
			errs[i] = errors.Join(errs[i], d.Close())
		})
	}
	clients.Wait()
	must(h.t, errors.Join(errs...))
}

func changeBoth(d *Disk, m *image, r *rand.Rand) error {
	sectors := len(m.blocks) * sectorsPerBlock
	first, n, x := r.IntN(sectors), 1+r.IntN(2*sectorsPerBlock), r.IntN(400)
	if x%4 > 0 {
		first, n = first-first%sectorsPerBlock, sectorsPerBlock
	}
	if x == 1 || x == 201 { // whole leaves
		n *= r.IntN(600)
	}
	n = min(n, sectors-first)
	off := int64(first) * sectorSize
	if x < 60 {
		m.put(first, n, 0)
		return d.Trim(off, int64(n)*sectorSize)
	}
	fill := byte(1 + r.IntN(255))
	m.put(first, n, fill)
	if p := filled(fill, n*sectorSize); !d.TryWriteAt(p, off) {
		_, err := d.WriteAt(p, off)
		return err
	}
	return nil
}

// freeze puts an image under the given name between a disk and its base.
func (h *history) freeze(disk *image, name string) *image {
	disk.base = &image{name, disk.base, slices.Clone(disk.blocks)}
	h.model = append(h.model, disk.base)
	return disk.base
}

func (h *history) administer(blocks int) {
	named := h.model.named()
	pick := func() (*image, *image) {
		m := named[h.rand.IntN(len(named))]
		disk, _, _ := strings.Cut(m.name, "@")
		return m, h.model.find(disk)
	}
	m, disk := pick()
	switch x, roomy := h.rand.IntN(20), len(named) < 12; {
	case x < 7 && roomy:
		disks, names := []*image{disk}, []string{}
		if _, other := pick(); x == 0 {
			disks = append(disks, other)
		}
		for _, d := range disks {
			names = append(names, h.freeze(d, d.name+"@"+h.newName()).name)
		}
		must(h.t, h.Snapshot(names...))
	case x < 11 && roomy:
		base, names := m, []string{h.newName(), h.newName()}[x%2:]
		if m == disk {
			base = h.freeze(m, "")
		}
		for _, name := range names {
			h.model = append(h.model, &image{name, base, slices.Clone(base.blocks)})
		}
		must(h.t, h.Clone(m.name, names...))
	case x < 13 && m != disk:
		must(h.t, h.Rollback(m.name))
		h.freeze(disk, "")
		disk.base, disk.blocks = m, slices.Clone(m.blocks)
		h.model = h.model.without()
	case x == 13:
		from, to := m.name, strings.TrimSuffix(m.name, m.name[strings.Index(m.name, "@")+1:])+h.newName()
		must(h.t, h.Rename(from, to))
		for _, name := range h.withSnapshots(from) {
			h.model.find(name).name = to + name[len(from):]
		}
	case x == 14:
		disk.blocks = append(disk.blocks, make([]*modelBlock, 100)...)
		must(h.t, h.GrowDisk(disk.name, int64(len(disk.blocks))*blockSize))
	default:
		other, _ := pick()
		h.delete(h.rand.IntN(2) == 0, []string{other.name, m.name}[min(x%3, 1):]...)
	}
	if len(h.model) == 0 {
		h.add(blocks)
	}
}

func (h *history) withSnapshots(names ...string) (all []string) {
	for _, m := range h.model.named() {
		if disk, _, _ := strings.Cut(m.name, "@"); slices.Contains(names, m.name) || slices.Contains(names, disk) {
			all = append(all, m.name)
		}
	}
	return all
}

func (h *history) delete(noWait bool, names ...string) {
	left := h.model.without(h.withSnapshots(names...)...)
	want := h.model.dataBytes() - left.dataBytes()
	h.model = left
	foretold, err := h.Delete(h.t.Context(), DeleteOptions{WithSnapshots: true, DryRun: true}, names...)
	must(h.t, err)
	freed, err := h.Delete(h.t.Context(), DeleteOptions{WithSnapshots: true, NoWait: noWait}, names...)
	must(h.t, err)
	if foretold != want || !noWait && (freed != want || h.Stats().DataBytes != left.dataBytes()) {
		h.t.Fatalf("deleting %v should free %d bytes and leave %d; the dry run said %d, and it freed %d and left %d",
			names, want, left.dataBytes(), foretold, freed, h.Stats().DataBytes)
	}
}

func (h *history) compareFigures() {
	type figures struct {
		origin               string
		size, mapped, unique int64
	}
	want, got, total := map[string]figures{}, map[string]figures{}, h.model.dataBytes()
	for _, m := range h.model.named() {
		want[m.name] = figures{m.origin(), int64(len(m.blocks)) * blockSize, images{m}.dataBytes(), total - h.model.without(m.name).dataBytes()}
	}
	infos, err := h.List(h.t.Context())
	must(h.t, err)
	for _, info := range infos {
		got[info.Name] = figures{info.Origin, info.Size, info.MappedBytes, info.UniqueBytes}
	}
	if !maps.Equal(got, want) {
		h.t.Fatalf("the list has\n%v, want\n%v", got, want)
	}
	held, err := h.HeldBytes(h.t.Context())
	if want := total - h.model.named().dataBytes(); held != want || err != nil {
		h.t.Fatalf("deleted origins hold %d bytes (%v), want %d", held, err, want)
	}
}

func (h *history) compareContent() {
	for _, m := range h.model.named() {
		d, err := h.OpenDisk(m.name, "compare")
		must(h.t, err)
		want := make([]byte, 0, len(m.blocks)*blockSize)
		for _, b := range m.blocks {
			if b == nil {
				b = new(modelBlock)
			}
			for _, fill := range b {
				want = append(want, sectorsOf[fill]...)
			}
		}
		expect(h.t, d, want, 0)
		must(h.t, d.Close())
	}
}

var sectorsOf = func() (sectors [256][]byte) {
	for fill := range sectors {
		sectors[fill] = filled(byte(fill), sectorSize)
	}
	return sectors
}()
