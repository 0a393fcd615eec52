package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/syslog"
	"math"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/attach"
)

// role is the part that a process has been given by the "thinbd attach" that started it.
type role string

const (
	roleVariable = "THINBD_ATTACH_ROLE"

	roleKeeper role = "keeper"
	roleSentry role = "sentry"
)

func roleOfProcess() role { return role(os.Getenv(roleVariable)) }

// command prepares a process in a session of its own, where no terminal can signal it.
func (r role) command(program string, args ...string) *exec.Cmd {
	child := exec.Command(program, args...)
	child.Env = append(os.Environ(), roleVariable+"="+string(r))
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return child
}

// startKeeper runs this command line again in the background. It returns when
// that process has closed its output, which it does when it is ready or has failed.
func startKeeper(cmd *cobra.Command) error {
	program, err := os.Executable()
	if err != nil {
		return fmt.Errorf("find this program, to start the keeper: %w", err)
	}
	// The keeper must not hold the caller's pipes and locks. Before Linux 5.11 it has to.
	_ = unix.CloseRange(3, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC)
	keeper := roleKeeper.command(program, os.Args[1:]...)
	stdout, outErr := keeper.StdoutPipe()
	stderr, errErr := keeper.StderrPipe()
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGHUP, os.Interrupt)
	if err := errors.Join(outErr, errErr, keeper.Start()); err != nil {
		return fmt.Errorf("start the keeper: %w", err)
	}
	go func() {
		<-signals
		_ = keeper.Process.Signal(syscall.SIGTERM) // it may have ended
	}()

	// A read that fails leaves no path, which is reported. The path's line fits in its pipe.
	notes, _ := io.ReadAll(stderr)
	path, _ := io.ReadAll(stdout)
	if len(path) > 0 {
		_, _ = cmd.ErrOrStderr().Write(notes)
		_, err := cmd.OutOrStdout().Write(path)
		return err
	}
	_ = keeper.Wait() // its state is in the error
	notes = bytes.TrimSpace(notes)
	reason := strings.TrimPrefix(string(notes[bytes.LastIndexByte(notes, '\n')+1:]), "thinbd: ")
	return errors.New(cmp.Or(reason, fmt.Sprintf("the keeper ended before the device was ready (%v)", keeper.ProcessState)))
}

func sentryName(d attach.Device) string { return strings.TrimPrefix(d.String(), "/dev/") + "-sentry" }

// sentryCommand gives the sentry a name of its own, so that it outlives a kill of every "thinbd".
func sentryCommand(d attach.Device, timeout time.Duration) *exec.Cmd {
	sentry := roleSentry.command("/proc/self/exe", "attach", "-", "--device", d.String(), "--timeout", timeout.String())
	sentry.Args[0] = sentryName(d)
	return sentry
}

func runSentry(d attach.Device, timeout time.Duration) error {
	signal.Ignore(syscall.SIGTERM, syscall.SIGHUP, os.Interrupt)  // it ends with its keeper
	_ = os.WriteFile("/proc/self/comm", []byte(sentryName(d)), 0) // only for ps
	err := attach.Watch(os.Stdin, d, timeout)
	if err != nil {
		logToSystem(fmt.Sprintf("%s: its keeper has died, and its I/O can hang until it is adopted: %v", d, err))
	}
	return err
}

// keeperLog writes to standard error until the keeper goes into the background.
type keeperLog struct {
	mu     sync.Mutex
	stderr io.Writer // nil from then on
}

func (l *keeperLog) say(message string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stderr == nil {
		logToSystem(message)
	} else {
		fmt.Fprintln(l.stderr, "thinbd:", message)
	}
}

// leaveTerminal closes the output that startKeeper is reading.
func (l *keeperLog) leaveTerminal() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stderr = nil
	// Standard input is /dev/null, and all three are open, so this cannot fail.
	_ = unix.Dup3(unix.Stdin, unix.Stdout, 0)
	_ = unix.Dup3(unix.Stdin, unix.Stderr, 0)
}

// logToSystem writes to the kernel's log, beside the device's I/O errors, or failing that to syslog.
func logToSystem(message string) {
	const maxRecord = 900 // the kernel refuses a longer one
	const priority = syslog.LOG_DAEMON | syslog.LOG_WARNING
	if kmsg, err := os.OpenFile("/dev/kmsg", os.O_WRONLY, 0); err == nil {
		defer kmsg.Close()
		if _, err := fmt.Fprintf(kmsg, "<%d>thinbd: %s\n", priority, message[:min(len(message), maxRecord)]); err == nil {
			return
		}
	}
	if logger, err := syslog.New(priority, "thinbd"); err == nil {
		defer logger.Close()
		_ = logger.Warning(message) // there is nowhere else to say it
	}
}
