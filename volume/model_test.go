package volume

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// modelled applies random requests to a part of a volume and to a byte slice.
type modelled struct {
	volume *Volume
	base   int64
	want   []byte
}

// span draws a range of at most maxLen bytes, aligned to 1, 512 or 4096.
func (m *modelled) span(r *rand.Rand, maxLen int) (off int64, part []byte) {
	unit := [...]int{1, 512, blockSize}[r.IntN(3)]
	start := r.IntN(len(m.want)) / unit * unit
	n := min((r.IntN(maxLen)/unit+1)*unit, len(m.want)-start)
	return m.base + int64(start), m.want[start : start+n]
}

// change makes one random change.
func (m *modelled) change(r *rand.Rand, maxLen int) error {
	off, part := m.span(r, maxLen)
	clear(part)
	switch r.IntN(8) {
	case 0:
		return m.volume.Trim(off, int64(len(part)))
	case 1:
		return m.volume.Zero(off, int64(len(part)))
	case 2:
		return m.volume.Provision(off, int64(len(part)))
	case 3: // mostly zeros, which must not disturb their neighbours
		part[r.IntN(len(part))] = 1
	default:
		copy(part, filled(byte(1+r.IntN(255)), len(part)))
	}
	if r.IntN(2) == 0 && m.volume.TryWriteAt(part, off) {
		return nil
	}
	_, err := m.volume.WriteAt(part, off)
	return err
}

// verify makes one random read, as package nbd would.
func (m *modelled) verify(r *rand.Rand, maxLen int) error {
	off, want := m.span(r, maxLen)
	got := make([]byte, len(want))
	if !m.volume.TryReadAt(got, off) {
		if _, err := m.volume.ReadAt(got, off); err != nil {
			return err
		}
	}
	if !bytes.Equal(got, want) {
		return fmt.Errorf("the %d bytes at %d differ from the model", len(want), off)
	}
	return nil
}

func TestVolumeMatchesModel(t *testing.T) {
	const size = 6<<20 + 1234
	rapid.Check(t, func(t *rapid.T) {
		// On the block device, free blocks keep their former owner's data.
		disk := rapid.SampledFrom([]simdisk.Options{{}, {Size: 8 << 20}}).Draw(t, "disk")
		r := newRig(t, disk, store.Layout{Size: size, LogSize: smallestLog})
		if rapid.Bool().Draw(t, "data cache") {
			r.withDataCache()
		}
		m := modelled{volume: r.Volume, want: make([]byte, size)}
		burst := func(maxLen, count int) func(*rapid.T) {
			return func(t *rapid.T) {
				rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
				if r.data != nil {
					must(t, r.data.resizer.SetTarget(tinyDataCache+rng.IntN(200)))
				}
				for range count {
					must(t, m.change(rng, maxLen))
					off, part := m.span(rng, maxLen)
					r.expect(part, off)
				}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"small changes": burst(5000, 40),
			"large change":  burst(300<<10, 1),
			"sync":          func(t *rapid.T) { must(t, r.Sync()) },
			"reopen": func(*rapid.T) {
				r.opts.DetectZeroes = !r.opts.DetectZeroes
				r.reopen()
				m.volume = r.Volume
			},
			"sync and crash": func(t *rapid.T) {
				must(t, r.Sync())
				r.kill()
				r.open()
				m.volume = r.Volume
			},
		})
		r.expect(m.want, 0)
	})
}

// The workers' parts meet inside blocks, and their map outgrows the cache,
// which changes its size all the while. So does a data cache.
func TestConcurrentRequestsMatchModel(t *testing.T) {
	const workers, part, spread = 8, 1<<20 + 700, 16000
	base := seed.Pick(t)
	r := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 40, LogSize: smallestLog})
	r.withDataCache()
	models := make([]modelled, workers)
	far := func(i int) int64 { return 1<<30 + int64(i)*3*blockSize }

	var wg sync.WaitGroup
	for w := range models {
		models[w] = modelled{r.Volume, int64(w) * part, make([]byte, part)}
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(base, uint64(w)))
			for _, i := range rng.Perm(spread / workers) {
				_, err := r.WriteAt([]byte{byte(w + 1)}, far(i*workers+w))
				if err == nil {
					err = models[w].change(rng, 9000)
				}
				if err == nil && rng.IntN(4) == 0 {
					err = models[w].verify(rng, 9000)
				}
				if err == nil && rng.IntN(100) == 0 {
					err = r.data.resizer.SetTarget(tinyDataCache + rng.IntN(200))
				}
				if err == nil && rng.IntN(100) == 0 {
					err = r.Sync()
				}
				if err == nil && rng.IntN(100) == 0 {
					err = r.ResizeCache(MinCacheSize << rng.IntN(2))
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()

	r.reopen()
	for _, m := range models {
		r.expect(m.want, m.base)
	}
	for i := range spread {
		r.expect([]byte{byte(i%workers + 1), 0}, far(i))
	}
	if st := r.Stats(); st.TreePages*blockSize <= MinCacheSize {
		t.Errorf("a map of %d pages fits the cache", st.TreePages)
	}
}
