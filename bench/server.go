package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// product names one of the servers that are compared.
type product string

const (
	thinbd  product = "thinbd"
	nbdkit  product = "nbdkit"
	qemuNBD product = "qemu-nbd"
)

// server is a running NBD server.
type server struct {
	product product
	disk    string
	socket  string
	control string // only thinbd listens here

	cmd    *exec.Cmd
	exited chan struct{}
	log    bytes.Buffer // may be read once exited is closed
}

// withFreshServer calls use while p serves an empty disk, and then removes the disk.
func (r *rig) withFreshServer(ctx context.Context, p product, direct bool, use func(*server) error) error {
	disk := filepath.Join(r.disks, string(p)+".img")
	defer os.Remove(disk)
	if err := r.createDisk(ctx, p, disk); err != nil {
		return err
	}
	return r.withServer(ctx, p, disk, direct, use)
}

func (r *rig) createDisk(ctx context.Context, p product, path string) (err error) {
	size := strconv.Itoa(diskSize)
	switch p {
	case thinbd:
		_, err = output(command(ctx, r.thinbd, "create", path, "--size", size))
	case nbdkit:
		if _, missing := os.Stat(path); missing != nil { // or it is a device
			_, err = output(command(ctx, "truncate", "--size", size, path))
		}
	case qemuNBD:
		_, err = output(command(ctx, "qemu-img", "create", "-f", "qcow2", path, size))
	}
	return err
}

// withServer calls use while p serves disk. The flags are added to its command line.
func (r *rig) withServer(ctx context.Context, p product, disk string, direct bool, use func(*server) error, flags ...string) error {
	r.started++
	s := &server{
		product: p,
		disk:    disk,
		socket:  filepath.Join(r.sockets, fmt.Sprint("nbd", r.started)),
		control: r.controlSocket(),
		exited:  make(chan struct{}),
	}
	defer os.Remove(s.socket)

	line := append(s.commandLine(r.thinbd, direct), flags...)
	s.cmd = command(ctx, line[0], line[1:]...)
	s.cmd.Stdout, s.cmd.Stderr = &s.log, &s.log
	if err := s.cmd.Start(); err != nil {
		return err
	}
	var exit error
	go func() {
		exit = s.cmd.Wait()
		close(s.exited)
	}()

	err := s.awaitGreeting()
	if err == nil {
		err = use(s)
	}
	s.stop()
	if err = errors.Join(err, exit); err != nil {
		return fmt.Errorf("%s: %w\n%s", p, err, bytes.TrimSpace(s.log.Bytes()))
	}
	return nil
}

// withServers calls use while each disk has a server of its own. Only one of them may be thinbd.
func (r *rig) withServers(ctx context.Context, p product, disks []string, use func([]*server) error) error {
	if len(disks) == 0 {
		return use(nil)
	}
	return r.withServer(ctx, p, disks[0], false, func(first *server) error {
		return r.withServers(ctx, p, disks[1:], func(rest []*server) error { return use(append([]*server{first}, rest...)) })
	})
}

// uri returns the address of an export. The empty name is the default one.
func (s *server) uri(export string) string { return "nbd+unix:///" + export + "?socket=" + s.socket }

func (s *server) commandLine(thinbdPath string, direct bool) []string {
	switch s.product {
	case nbdkit:
		return []string{"nbdkit", "-f", "-U", s.socket, "file", s.disk}
	case qemuNBD:
		cache := "--cache=writeback"
		if direct {
			cache = "--cache=none"
		}
		return []string{"qemu-nbd", "-t", "-e", "8", "-k", s.socket, "-f", "qcow2", cache, "--aio=io_uring", "--discard=unmap", s.disk}
	default:
		return []string{thinbdPath, "serve", s.disk, "--unix", s.socket, "--control", s.control, "--direct=" + strconv.FormatBool(direct)}
	}
}

// serverPatience is how long a server may take to start or to stop.
const serverPatience = time.Minute

// awaitGreeting returns once the server speaks: it may listen before it has opened its disk.
func (s *server) awaitGreeting() error {
	deadline := time.Now().Add(serverPatience)
	for {
		conn, err := net.Dial("unix", s.socket)
		if err == nil {
			defer conn.Close()
			if err := conn.SetDeadline(deadline); err != nil {
				return err
			}
			_, err := io.ReadFull(conn, make([]byte, len("NBDMAGICIHAVEOPT")+2))
			return err
		}
		if time.Now().After(deadline) {
			return err
		}
		select {
		case <-s.exited:
			return errors.New("exited at the start")
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func (s *server) stop() {
	// Signalling fails only if the process has ended already.
	_ = s.cmd.Process.Signal(syscall.SIGTERM)
	kill := time.AfterFunc(serverPatience, func() { _ = s.cmd.Process.Kill() })
	defer kill.Stop()
	<-s.exited
}
