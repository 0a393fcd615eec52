package volume

import (
	"cmp"
	"slices"
	"sync"

	"github.com/thinbd/thinbd/internal/base/aligned"
)

// maxJoined is the longest write that is copied, to go out with its neighbours.
const maxJoined = 32 << 10

// joiner lets concurrent first writes share their calls under direct I/O, where each
// call waits for the medium, and ext4 serves writes to a file's holes one at a time. A
// write that lies close to the one under way waits for it, and then goes out with all its
// neighbours that have waited too. There is no timer, so a lone write never waits.
type joiner struct {
	write func(p []byte, off int64) error

	mu      sync.Mutex // guards the rest, and the state of each joint; never held during I/O
	ended   sync.Cond
	busy    bool
	busyAt  int64
	waiting []*joint // in the order of their offsets
	leading []*joint // those of the call under way
	idle    []*joint
}

type joint struct {
	p     []byte
	off   int64
	state jointState
}

type jointState int

const (
	jointWaiting jointState = iota
	jointTaken              // another's call has it
	jointWritten
	jointAlone // it has to make a call of its own
)

func newJoiner(write func(p []byte, off int64) error) *joiner {
	j := &joiner{write: write}
	j.ended.L = &j.mu
	return j
}

func (j *joiner) join(p []byte, off int64) error {
	if len(p) <= maxJoined {
		if ended, err := j.share(p, off); ended {
			return err
		}
	}
	return j.write(p, off)
}

// share returns false if the caller has yet to write.
func (j *joiner) share(p []byte, off int64) (ended bool, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.busy && max(off-j.busyAt, j.busyAt-off) > 2*aligned.ChunkSize {
		return false, nil
	}
	w := j.enqueue(p, off)
	defer func() { *w, j.idle = joint{}, append(j.idle, w) }()
	for w.state == jointTaken || w.state == jointWaiting && j.busy {
		j.ended.Wait()
	}
	if w.state != jointWaiting {
		return w.state == jointWritten, nil
	}
	run := j.takeRun(w)
	if len(run) == 1 && len(j.waiting) > 0 {
		return false, nil // the others would wait for nothing, as scattered as they are
	}

	j.busy, j.busyAt = true, off
	j.mu.Unlock()
	err = j.writeRun(run)
	j.mu.Lock()
	for _, other := range run {
		if other.state = jointWritten; err != nil {
			other.state = jointAlone // a full host may still take some of them
		}
	}
	j.busy = false
	j.ended.Broadcast()
	return err == nil || len(run) == 1, err
}

func (j *joiner) enqueue(p []byte, off int64) (w *joint) {
	if last := len(j.idle) - 1; last >= 0 {
		w, j.idle = j.idle[last], j.idle[:last]
	} else {
		w = new(joint)
	}
	w.p, w.off = p, off
	i, _ := slices.BinarySearchFunc(j.waiting, off, func(w *joint, off int64) int { return cmp.Compare(w.off, off) })
	j.waiting = slices.Insert(j.waiting, i, w)
	return w
}

func (w *joint) end() int64 { return w.off + int64(len(w.p)) }

// takeRun takes w from among the waiting, with as many neighbours as a chunk holds.
func (j *joiner) takeRun(w *joint) []*joint {
	ws := j.waiting
	first := slices.Index(ws, w)
	last := first
	for first > 0 && ws[first-1].end() == ws[first].off && w.end()-ws[first-1].off <= aligned.ChunkSize {
		first--
	}
	for last+1 < len(ws) && ws[last].end() == ws[last+1].off && ws[last+1].end()-ws[first].off <= aligned.ChunkSize {
		last++
	}
	j.leading = append(j.leading[:0], ws[first:last+1]...)
	j.waiting = slices.Delete(ws, first, last+1)
	for _, taken := range j.leading {
		taken.state = jointTaken
	}
	return j.leading
}

func (j *joiner) writeRun(run []*joint) error {
	if len(run) == 1 {
		return j.write(run[0].p, run[0].off)
	}
	chunk := aligned.GetChunk()
	defer chunk.Release()
	all := chunk[:0]
	for _, w := range run {
		all = append(all, w.p...)
	}
	return j.write(all, run[0].off)
}
