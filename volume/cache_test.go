package volume

import (
	"errors"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

func TestResizeCache(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	for _, size := range []int64{-1, MinCacheSize - 1, r.opts.CacheMax + 1} {
		if err := r.ResizeCache(size); !errors.Is(err, ErrCacheSize) {
			t.Errorf("a cache of %d bytes: %v", size, err)
		}
	}
	if st := r.Stats(); st.CacheSize != MinCacheSize || st.Resize.Resizing {
		t.Errorf("after refusals the cache has %d bytes: %+v", st.CacheSize, st.Resize)
	}
	must(t, r.ResizeCache(2*MinCacheSize+100))
	must(t, r.resizer.Wait(t.Context()))
	if got := r.Stats().CacheSize; got != 2*MinCacheSize {
		t.Errorf("the cache has %d bytes", got)
	}
}
