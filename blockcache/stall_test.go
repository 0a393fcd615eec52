package blockcache

import (
	"context"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// On one thread, a waiter cannot slip in between two steps by luck.
func TestBlockedShrinkLetsWaitersThrough(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	for name, block := range map[string]func(f fixture) (use, unblock func()){
		"pinned page": func(f fixture) (use, unblock func()) {
			key := f.keyAt(100)
			return func() { f.touch(key, 1) }, f.get(key).Release
		},
		"reserved frames": func(f fixture) (use, unblock func()) {
			must(f.t, f.Reserve(60))
			return func() {
				must(f.t, f.Reserve(1))
				f.Unreserve(1)
			}, func() { f.Unreserve(60) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := newFixture(t, 100)
				f.touch(0, 100)
				use, unblock := block(f)
				shrunk := make(chan error)
				go func() { shrunk <- f.resize(50) }()
				time.Sleep(time.Second)

				const bound = 2 * maxStall
				rescue := time.AfterFunc(100*bound, unblock)
				for range 5 {
					began := time.Now()
					use()
					if waited := time.Since(began); waited > bound {
						t.Errorf("waited %v behind the shrink, want at most %v", waited, bound)
					}
					time.Sleep(bound / 5)
				}
				if rescue.Stop() {
					unblock()
				}
				must(t, <-shrunk)
			})
		})
	}
}

// A tree's root is pinned for as long as any leaf is being read.
func TestShrinkOutlastsSlowOverlappingUsers(t *testing.T) {
	const users, hold = 32, 4 * maxStall
	for name, use := range map[string]func(fixture, Key, time.Duration){
		"pinned page": func(f fixture, key Key, d time.Duration) {
			defer f.get(key).Release()
			time.Sleep(d)
		},
		"reserved frames": func(f fixture, _ Key, d time.Duration) {
			must(f.t, f.Reserve(3))
			defer f.Unreserve(3)
			time.Sleep(d)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := newFixture(t, 100)
				f.touch(0, 100)
				key := f.keyAt(100)
				ctx, cancel := context.WithTimeout(t.Context(), 60*hold)
				var wg sync.WaitGroup
				defer wg.Wait()
				defer cancel()
				for i := range time.Duration(users) {
					wg.Go(func() {
						for ctx.Err() == nil {
							use(f, key, hold+i*hold/users) // Unequal, or they would fall into step.
						}
					})
					time.Sleep(hold / users)
				}
				for f.Pages() > minPages {
					_, err := f.ResizeStep(ctx, minPages)
					must(t, err)
					time.Sleep(hold / 2)
				}
			})
		})
	}
}
