//go:build !race

package volume

import (
	"path/filepath"
	"testing"
)

func TestRequestsDoNotAllocate(t *testing.T) {
	for _, c := range []struct {
		direct    bool
		dataCache int64
	}{{false, 0}, {true, 0}, {true, MinCacheSize}} {
		path := filepath.Join(t.TempDir(), "disk.img")
		must(t, Create(path, CreateOptions{Size: 1 << 40}))
		opts := DefaultOptions()
		opts.Direct, opts.DataCacheSize = c.direct, c.dataCache
		v, err := Open(path, opts)
		must(t, err)
		p := filled(1, blockSize)
		var next int64
		data, offsets, done, long := [][]byte{filled(1, blockSize), filled(1, blockSize)}, make([]int64, 2), make([]bool, 2), make([]byte, 8<<20)
		check := func(_ int, err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		for name, request := range map[string]func(){
			"first write":  func() { next += 1 << 20; check(v.WriteAt(p, next)) },
			"partial":      func() { next += 1 << 20; check(v.WriteAt(p[:512], next)) },
			"overwrite":    func() { check(v.WriteAt(p, 0)) },
			"inline write": func() { v.TryWriteAt(p, 0) },
			"group of writes": func() {
				offsets[0], offsets[1], next = next+1<<20, next+2<<20, next+2<<20
				v.byDefault.Load().TryWriteEach(data, offsets, done)
			},
			"group of reads": func() { v.byDefault.Load().TryReadEach(data, offsets, done) },
			"scattered read": func() { check(v.ReadAt(long, next/2)) },
			"read":           func() { check(v.ReadAt(p, 0)) },
			"cold read":      func() { next += 1 << 20; check(v.WriteAt(p, next)); check(v.ReadAt(p[:512], next)) },
			"inline read":    func() { v.TryReadAt(p, 0) },
			"flush":          func() { next += 1 << 20; check(v.WriteAt(p, next)); check(0, v.Sync()) },
		} {
			check(v.WriteAt(filled(1, blockSize), 0))
			// The average is rounded down: free lists and the log's slots do grow at first.
			if n := testing.AllocsPerRun(50, request); n > 0 {
				t.Errorf("%+v: a %s makes %v allocations", c, name, n)
			}
		}
		must(t, v.Close())
	}
}
