package main

import (
	"io"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/logqueue"
)

// printWait is how long a server waits for a message that is not part of its
// log to be taken. Nobody may be reading the pipe or the terminal.
const printWait = time.Second

// serverOutput is where a server prints.
type serverOutput struct {
	stdout   io.Writer
	log      zerolog.Logger
	logQueue *logqueue.Writer // counts the lines that log has dropped
}

func (o serverOutput) printBanner(text string) {
	waitAtMost(printWait, func() {
		if _, err := io.WriteString(o.stdout, text); err != nil {
			o.log.Warn().Err(err).Msg("cannot print how to attach")
		}
	})
}

// waitAtMost leaves work running if it takes longer than limit.
func waitAtMost(limit time.Duration, work func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	select {
	case <-done:
	case <-time.After(limit):
	}
}
