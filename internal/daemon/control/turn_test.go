package control

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestCommandsTakeTurnsOnOneVolume(t *testing.T) {
	one, other := t.TempDir(), t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		expectWait := func(file string, want time.Duration) (end func()) {
			t.Helper()
			start := time.Now()
			end = TakeTurn(file, time.Now().Add(time.Minute))
			if took := time.Since(start); took < want || took > want+turnPoll {
				t.Errorf("it waited for %v, want %v", took, want)
			}
			return end
		}
		time.AfterFunc(time.Second, expectWait(one, 0))
		defer expectWait(other, 0)()
		defer expectWait(one, time.Second)()
		expectWait(one, time.Minute)()
	})
}
