package main

import (
	"errors"
	"os"
	"syscall"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/ioflusher"
)

// errIOFlusher is why this server is no I/O flusher, or nil if it is one.
var errIOFlusher error

func init() {
	if cmd, _, err := newRootCommand().Find(os.Args[1:]); err == nil && cmd.Name() == "serve" {
		errIOFlusher = ioflusher.Become()
	}
}

// logIOFlusher does not warn of a missing privilege, which most servers have
// no use for.
func logIOFlusher(log zerolog.Logger) {
	const risk = "attaching the disk on this host can deadlock when memory is short"
	switch {
	case errIOFlusher == nil:
		log.Info().Msg("running as an I/O flusher")
	case errors.Is(errIOFlusher, syscall.EPERM):
		log.Info().Msg("not an I/O flusher, for lack of CAP_SYS_RESOURCE: " + risk)
	default:
		log.Warn().Err(errIOFlusher).Msg("cannot become an I/O flusher: " + risk)
	}
}
