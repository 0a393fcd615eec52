//go:build race

package breakpoint

import (
	"sync"
	"sync/atomic"
)

// armed is replaced, never changed. A lock here would order the goroutines that
// pass, and hide their races from the detector.
var armed atomic.Pointer[Trap]

// Trap stops the first goroutine that reaches its breakpoint.
type Trap struct {
	name             Name
	reached, resumed chan struct{}
	resume           sync.Once
}

// Set arms a breakpoint. One can be armed at a time, and it is disarmed once it
// has stopped a goroutine.
func Set(name Name) *Trap {
	t := &Trap{name: name, reached: make(chan struct{}), resumed: make(chan struct{})}
	armed.Store(t)
	return t
}

// Wait returns once a goroutine has stopped.
func (t *Trap) Wait() { <-t.reached }

// Resume disarms the trap and lets its goroutine go on.
func (t *Trap) Resume() {
	armed.CompareAndSwap(t, nil)
	t.resume.Do(func() { close(t.resumed) })
}

// Reach stops the caller if the breakpoint is armed.
func Reach(name Name) {
	if t := armed.Load(); t != nil && t.name == name && armed.CompareAndSwap(t, nil) {
		close(t.reached)
		<-t.resumed
	}
}
