package test

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestSignalsThatLeaveItServing(t *testing.T) {
	s := serveUnder(t, []string{"nohup"}, newPath(t), "--size", "1G")
	for _, signal := range []syscall.Signal{syscall.SIGHUP, syscall.SIGPIPE, syscall.SIGTTOU, syscall.SIGUSR1, syscall.SIGUSR2} {
		must(t, s.cmd.Process.Signal(signal))
		qemuIO(t, s.uri, "write -P 7 0 4K")
	}
	s.stop()
	if !strings.Contains(s.log(), "terminated") {
		t.Errorf("the reason for the stop is not SIGTERM:\n%s", s.log())
	}
}

func TestSignalsThatStandForACrash(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGABRT, syscall.SIGSEGV} {
		s := serve(t, newPath(t), "--size", "1G")
		must(t, s.cmd.Process.Signal(signal))
		<-s.exited
		if end := s.cmd.ProcessState.String(); !strings.Contains(end, "aborted") || !strings.Contains(s.log(), "panic: signal: "+signal.String()) {
			t.Errorf("after %v: %s, and:\n%s", signal, end, s.log())
		}
	}
}

func TestAStopDuringTheStartCreatesNothing(t *testing.T) {
	disk, socket := newPath(t), socketPath(t)
	// The server waits a while for a lock on its socket's folder, and then goes on.
	folder, err := os.Open(filepath.Dir(socket))
	must(t, err)
	defer folder.Close()
	must(t, unix.Flock(int(folder.Fd()), unix.LOCK_EX))

	var stdout, stderr strings.Builder
	server := command(t, thinbdPath(t), "serve", disk, "--size", "1G", "--unix", socket)
	server.Stdout, server.Stderr = &stdout, &stderr
	must(t, server.Start())
	waitUntilOpen(t, server.Process, folder.Name())
	must(t, server.Process.Signal(syscall.SIGTERM))
	if err := server.Wait(); err != nil || stdout.Len() > 0 {
		t.Errorf("got %v, and:\n%s%s", err, &stdout, &stderr)
	}
	assertEmpty(t, filepath.Dir(disk))
	assertEmpty(t, folder.Name())
}

func TestAStopEndsTheWaitForAKey(t *testing.T) {
	pipe := newPath(t)
	must(t, unix.Mkfifo(pipe, 0o600))
	silent, err := os.OpenFile(pipe, os.O_RDWR, 0)
	must(t, err)
	defer silent.Close()

	server := command(t, thinbdPath(t), "serve", newPath(t), "--unix", socketPath(t), "--tls-cert", pipe, "--tls-key", pipe)
	must(t, server.Start())
	waitUntilOpen(t, server.Process, pipe)
	must(t, server.Process.Signal(syscall.SIGTERM))
	if err := server.Wait(); server.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGTERM {
		t.Errorf("the server ended with %v", err)
	}
}

func TestSignalsStopCleanly(t *testing.T) {
	signals := map[string]syscall.Signal{"INT": syscall.SIGINT, "TERM": syscall.SIGTERM, "QUIT": syscall.SIGQUIT, "HUP": syscall.SIGHUP}
	parallelCases(t, signals, func(t *testing.T, signal syscall.Signal) {
		s := serveUnder(t, []string{"env", "--default-signal"}, newPath(t), "--size", "1G")
		qemuIO(t, s.uri, "write -P 7 1000 5000")
		stalled, err := net.Dial("unix", s.socket)
		must(t, err)
		defer stalled.Close()
		startLoad(t, s, 512*mib, 512*mib)

		s.stopWith(signal)
		if _, err := os.Lstat(s.socket); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the socket was left behind: %v", err)
		}
		if !inspect(t, s.disk).Clean {
			t.Error("the volume was not closed cleanly")
		}
		s.start()
		qemuIO(t, s.uri, "read -P 0 0 1000", "read -P 7 1000 5000", "read -P 0 6000 1M")
	})
}
