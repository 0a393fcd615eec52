package volumefile

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/thinbd/thinbd/internal/daemon/holder"
)

func TestAQueueWaitsWhileTheVolumeChangesHands(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		expectRounds := func(q Queue, rounds time.Duration) {
			start := time.Now()
			for again := true; again; {
				again = q.Wait("missing")
			}
			if took := time.Since(start); took < rounds*busyWait || took > rounds*(busyWait+busyPoll) {
				t.Errorf("it gave up after %v, want %d times %v", took, rounds, busyWait)
			}
		}
		expectRounds(Queue{}, 1)
		expectRounds(Queue{holders: []holder.Process{1}, since: time.Now()}, 2)
	})
}
