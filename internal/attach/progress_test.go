package attach

import (
	"testing"
	"time"
)

func TestProgressSpansLinks(t *testing.T) {
	var p progress
	start := time.Now()
	for i, step := range []struct {
		activity
		linkAge, want time.Duration
	}{
		{activity{}, time.Hour, 0},
		{activity{busy: true}, time.Hour, time.Minute},
		{activity{}, 0, 0}, // a new link, before the request is sent again
		{activity{busy: true}, time.Second, 3 * time.Minute},
		{activity{busy: true, completed: 1}, time.Second, 0},
		{activity{completed: 1}, time.Hour, 0},
		{activity{busy: true, completed: 1}, time.Hour, time.Minute},
	} {
		if got := p.stalled(step.activity, start.Add(time.Duration(i)*time.Minute), step.linkAge); got != step.want {
			t.Errorf("reading %d: stalled for %v, want %v", i, got, step.want)
		}
	}
}
