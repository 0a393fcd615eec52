package volumefile

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/thinbd/thinbd/internal/daemon/holder"
)

const (
	// busyWait is how long a process may keep a volume before it is taken for a server.
	busyWait = 5 * time.Second

	// Each pause is a random part of busyPoll, so that commands do not keep meeting.
	busyPoll = 100 * time.Millisecond
)

// Queue lets a command wait while others have a volume open. The zero value has
// not waited yet.
type Queue struct {
	holders []holder.Process // who had the volume at since
	since   time.Time
}

// Wait pauses after a try that found path in use, and reports whether to try again.
// It goes on for as long as the volume changes hands.
func (q *Queue) Wait(path string) bool {
	if first := q.since.IsZero(); first || time.Since(q.since) >= busyWait {
		holders := holder.Processes(path)
		if !first && slices.Equal(holders, q.holders) {
			return false
		}
		q.holders, q.since = holders, time.Now()
	}
	time.Sleep(rand.N(busyPoll))
	return true
}
