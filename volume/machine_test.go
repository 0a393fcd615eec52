package volume

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/thinbd/thinbd/internal/store"
)

// machine is what a simulated volume's process leaves behind when it dies.
type machine struct {
	memory []byte
	boots  int

	known    store.RunID // that clients last saw, or zero
	rebooted bool        // since then
	doubtful bool        // since then, something may have spoilt the memory
}

func (m *machine) site() store.Site {
	return store.Site{Identity: fmt.Sprint("boot ", m.boots), Map: func(size int) ([]byte, error) {
		m.memory = append(m.memory, make([]byte, max(size-len(m.memory), 0))...)
		return m.memory[:size], nil
	}}
}

// kill follows the death of the process. Now and then it damages the memory.
func (m *machine) kill(r *rand.Rand) {
	if m.memory == nil {
		return
	}
	m.memory[store.TailVoidAt] = 0 // the store has taken its death for a failure of the device
	if r.IntN(5) > 0 {
		return
	}
	m.doubtful = true
	for block := 0; block < len(m.memory); block += blockSize {
		if block > 2*blockSize || r.IntN(8) == 0 { // the head and the witnesses seldom, or no record would be read
			m.memory[block+r.IntN(128)] ^= 1 << r.IntN(8) // where the words and the first records are
		}
	}
}

// cutPower sometimes leaves the memory, as a runtime folder on a disk would.
func (w world) cutPower(r *rand.Rand) {
	w.sim.CutPower(r)
	m := w.machine
	if m.boots, m.rebooted = m.boots+1, true; r.IntN(2) == 0 {
		m.memory = nil
	}
}

// judgeIncarnation checks that the incarnation has changed if it must, and only
// if it may. If it has not, every answered change counts as flushed.
func (w world) judgeIncarnation(v *Volume) error {
	m, found := w.machine, v.store.Findings()
	was := *m
	m.known, m.rebooted, m.doubtful = found.Run, false, false
	switch same := found.Run == was.known; {
	case same && was.rebooted:
		return errors.New("the incarnation has outlived a power cut")
	case !same && !was.rebooted && !was.doubtful && was.known != store.RunID{}:
		return fmt.Errorf("the incarnation has not outlived a kill: %s", found.Cause.Explain())
	case !same:
		return nil
	}
	oracles := []*oracle{w.oracle}
	if w.manyDisks {
		for _, all := range []members{w.family.certain, w.family.possible} {
			for _, one := range all {
				oracles = append(oracles, one.oracle)
			}
		}
	}
	for _, o := range oracles {
		o.flushed = o.tick()
	}
	return nil
}
