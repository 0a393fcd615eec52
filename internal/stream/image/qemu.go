package image

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/thinbd/thinbd/internal/attach/dial"
)

// socketPoll is the pause between attempts to reach a qemu-nbd that is starting.
const socketPoll = 5 * time.Millisecond

// tool is one of QEMU's programs, running.
type tool struct {
	kill   context.CancelFunc
	exited chan struct{}
	err    error // with the program's messages; it may be read once exited is closed
}

// startTool starts a program that ends with ctx, or with this process.
func startTool(ctx context.Context, format Format, name string, args ...string) (*tool, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return nil, fmt.Errorf("the format %s needs QEMU's %s, which is not in the PATH; "+
			"install the package qemu-utils (Debian, Ubuntu) or qemu-img (Fedora, RHEL)", format, name)
	}
	ctx, kill := context.WithCancel(ctx)
	t := &tool{kill: kill, exited: make(chan struct{})}
	cmd := exec.CommandContext(ctx, path, args...)
	var messages firstBytes
	cmd.Stderr, cmd.WaitDelay = &messages, time.Second
	// In a group of its own it misses a Ctrl-C, which is ours to handle.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	go func() {
		runtime.LockOSThread() // Pdeathsig comes when the thread ends, and not the process
		defer runtime.UnlockOSThread()
		defer close(t.exited)
		defer kill()
		if err := cmd.Run(); err != nil {
			t.err = fmt.Errorf("%s failed (%w): %s", name, err, bytes.TrimSpace(messages))
		}
	}()
	return t, nil
}

func (t *tool) wait() error {
	<-t.exited
	return t.err
}

// firstBytes keeps the start of a program's messages, and drops the rest.
type firstBytes []byte

func (b *firstBytes) Write(p []byte) (int, error) {
	const limit = 2048
	*b = append(*b, p[:min(len(p), limit-len(*b))]...)
	return len(p), nil
}

// encoded is an image in one of QEMU's formats.
type encoded struct {
	path   string // absolute, so that QEMU takes no part of it for a protocol or a flag
	format Format
	device bool
	follow bool // its backing file
}

// create makes an image of zeros.
func (e encoded) create(ctx context.Context, size int64) error {
	args := []string{"create", "-q", "-f", string(e.format)}
	if e.format == VHD {
		args = append(args, "-o", "force_size=on") // and not one that fits cylinders and heads
	}
	t, err := startTool(ctx, e.format, "qemu-img", append(args, e.path, strconv.FormatInt(size, 10))...)
	if err != nil {
		return err
	}
	return t.wait()
}

// qemuName returns the name under which QEMU opens the image. Where it can, it rules
// out a backing file, in case the header has changed since it was checked.
func (e encoded) qemuName() (string, error) {
	mayHaveBacking := e.format == QCOW2 || e.format == VMDK || e.format == QED
	if e.follow || !mayHaveBacking || !utf8.ValidString(e.path) {
		return e.path, nil
	}
	protocol := "file"
	if e.device {
		protocol = "host_device"
	}
	path, err := json.Marshal(e.path)
	return fmt.Sprintf(`json:{"file": {"driver": %q, "filename": %s}, "backing": null}`, protocol, path), err
}

// decoder is the only connection to a qemu-nbd, which exits when that ends.
type decoder struct {
	*remote
	server *tool
}

// open starts a qemu-nbd on a socket that only this user can reach.
func (e encoded) open(ctx context.Context, flags ...string) (*decoder, error) {
	name, err := e.qemuName()
	if err != nil {
		return nil, err
	}
	folder, err := os.MkdirTemp("", "thinbd-")
	if err != nil {
		return nil, fmt.Errorf("make a folder for the socket of qemu-nbd: %w; set TMPDIR", err)
	}
	defer os.RemoveAll(folder)
	socket, err := filepath.Abs(filepath.Join(folder, "nbd"))
	if err != nil {
		return nil, err
	}
	server, err := startTool(ctx, e.format, "qemu-nbd", append(flags, "--format="+string(e.format), "--socket="+socket, name)...)
	if err != nil {
		return nil, err
	}
	r, err := server.connect(ctx, socket)
	if err != nil {
		return nil, errors.New(strings.ReplaceAll(err.Error(), name, e.path))
	}
	return &decoder{r, server}, nil
}

// connect waits for a qemu-nbd to serve. If it fails, the program has ended.
func (t *tool) connect(ctx context.Context, socket string) (*remote, error) {
	for deadline := time.Now().Add(handshakePatience); ; {
		// It listens before it opens the image, so a failed handshake may be its end.
		r, err := dialTarget(ctx, dial.Target{Network: "unix", Address: socket})
		if err == nil {
			return r, nil
		} else if time.Now().After(deadline) {
			t.kill()
		}
		select {
		case <-t.exited:
			if t.err != nil {
				err = t.err
			}
			return nil, err
		case <-time.After(socketPoll):
		}
	}
}

// Close returns once qemu-nbd has closed the image.
func (d *decoder) Close() error {
	err := d.remote.Close()
	defer time.AfterFunc(handshakePatience, d.server.kill).Stop()
	return errors.Join(err, d.server.wait())
}
