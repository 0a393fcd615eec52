package daemon

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/daemon/listen"
)

// Prepare readies the process for [Main], or for any other work that a block device
// waits for, and may start the program again to do so. Call it on the main thread,
// before anything is read or opened.
func Prepare() {
	errIOFlusher = becomeIOFlusher()
	abortOnCrash()
}

// abortOnCrash has a panic end the process by SIGABRT. Go's own status for it
// is 2, which the systemd unit takes for wrong usage and does not restart after.
//
// A core dump would hold clients' data and TLS keys, and keep the volume locked
// while it is written, so there is none unless GOTRACEBACK=crash asks for it.
// Linux ignores a limit of 0 when it pipes dumps to a program, but obeys 1.
func abortOnCrash() {
	if os.Getenv("GOTRACEBACK") != "crash" {
		debug.SetTraceback("crash")
		_ = unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{Cur: 1, Max: 1}) // fails only under a hard limit of 0
	}
	// Left to the runtime, a signal that stands for a crash would now take 10 s: it
	// asks each thread for its stack with SIGQUIT, which catchSignals takes.
	aborts := make(chan os.Signal, 1)
	signal.Notify(aborts, syscall.SIGABRT, syscall.SIGSEGV, syscall.SIGBUS, syscall.SIGILL, syscall.SIGTRAP, syscall.SIGSYS)
	go func() { panic(fmt.Sprint("signal: ", <-aborts)) }()
}

// Main runs the one server of this process, until a signal stops it. Unless it
// was started by socket activation, it prints what banner returns on stdout.
func Main(ctx context.Context, c Config, stdout io.Writer, banner func(Endpoints) string) (err error) {
	defer func() { err = withUnitHint(c.File, err) }()
	if c.Inherited, err = listen.Inherited(); err != nil {
		return fmt.Errorf("cannot serve the activated socket %w", err)
	}
	if len(c.Inherited) > 0 {
		stdout = io.Discard // it may belong to a client that started this server
	}
	// A key may come from a pipe, and a caught signal would not end the wait for it.
	s, err := New(c)
	if err != nil {
		return err
	}
	allowWaitingThreads()
	ctx, stop := catchSignals(ctx)
	defer stop()
	return s.Run(ctx, func(at Endpoints) {
		logIOFlusher(s.log)
		if err := Print(stdout, banner(at)); err != nil {
			s.log.Warn().Err(err).Msg("cannot print how to attach")
		}
	})
}

// Print writes a message that is not part of the server's log. Nobody may be
// reading the pipe or the terminal, so after a second it leaves the write waiting.
func Print(w io.Writer, text string) error {
	done := make(chan error, 1)
	go func() {
		_, err := io.WriteString(w, text)
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(time.Second):
		return nil
	}
}

// allowWaitingThreads raises GOMAXPROCS, unless the user has set it. A thread
// that waits for a client or the disk keeps its share of that limit until the
// runtime notices, and on a small machine other requests would queue behind it.
func allowWaitingThreads() {
	const least = 32
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < least {
		runtime.GOMAXPROCS(least)
	}
}

// catchSignals returns a context that ends when a signal asks the server to
// stop. Of the signals that end a Go program, it leaves out only those that
// stand for a crash, such as SIGABRT, which prints every goroutine's stack.
func catchSignals(ctx context.Context) (context.Context, context.CancelFunc) {
	// Printing must not take the disk away: not when its reader has gone, and
	// not from the background of a terminal that has "stty tostop".
	signal.Ignore(syscall.SIGPIPE, syscall.SIGTTOU)

	return UntilHangUpOr(ctx, syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT)
}

// UntilHangUpOr returns a context that the given signals end, and SIGHUP too unless
// the process runs under nohup.
func UntilHangUpOr(ctx context.Context, signals ...os.Signal) (context.Context, context.CancelFunc) {
	// nohup starts a program with SIGHUP ignored. The runtime leaves it so, and
	// so does the execve in becomeIOFlusher, but catching it would undo that.
	if !signal.Ignored(syscall.SIGHUP) {
		signals = append(signals, syscall.SIGHUP)
	}
	return signal.NotifyContext(ctx, signals...)
}
