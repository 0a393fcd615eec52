package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// catchSignals returns a context that ends when a signal asks the server to
// stop. Of the signals that end a Go program, it leaves out only those that
// stand for a crash, such as SIGABRT, which prints every goroutine's stack.
func catchSignals(ctx context.Context) (context.Context, context.CancelFunc) {
	// Printing must not take the disk away: not when its reader has gone, and
	// not from the background of a terminal that has "stty tostop".
	signal.Ignore(syscall.SIGPIPE, syscall.SIGTTOU)

	stops := []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT}
	// nohup starts a program with SIGHUP ignored. The runtime leaves it so, and
	// so does the execve in ioflusher.Become, but catching it would undo that.
	if !signal.Ignored(syscall.SIGHUP) {
		stops = append(stops, syscall.SIGHUP)
	}
	return signal.NotifyContext(ctx, stops...)
}
