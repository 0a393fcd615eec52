package blockcache

import "sync"

const gateDoors = 16

// gate guards the shape of the cache: the sizes of its queues and tables, and
// the order of the queues. Whoever moves a hand or locks a bucket shares one
// door, does not wait for a page or for I/O in there, and does not enter twice.
// A resize shuts every door for the moment in which it changes the shape, and
// needs no door otherwise. Hits do not come this way.
type gate [gateDoors]struct {
	sync.RWMutex
	_ cacheLine
}

// enter returns a door that the caller must RUnlock. The key only spreads
// callers over the doors.
func (g *gate) enter(key Key) *sync.RWMutex {
	door := &g[bucketOf(key, gateDoors)].RWMutex
	door.RLock()
	return door
}

func (g *gate) shut() {
	for i := range g {
		g[i].Lock()
	}
}

func (g *gate) open() {
	for i := range g {
		g[i].Unlock()
	}
}
