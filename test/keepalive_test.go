package test

import (
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// keepAlive holds a socket's options, in seconds. It is zero if keepalive is off.
type keepAlive struct{ idle, interval, count int }

// keepAliveOf connects to a server, and reads the options of the server's end.
func keepAliveOf(t *testing.T, server *os.Process, address string) keepAlive {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	must(t, err)
	defer conn.Close()
	_, err = io.ReadFull(conn, make([]byte, len("NBDMAGIC")))
	must(t, err)

	fd := borrowSocket(t, server, conn.LocalAddr().(*net.TCPAddr).Port)
	defer unix.Close(fd)
	option := func(level, name int) int {
		value, err := unix.GetsockoptInt(fd, level, name)
		must(t, err)
		return value
	}
	if option(unix.SOL_SOCKET, unix.SO_KEEPALIVE) == 0 {
		return keepAlive{}
	}
	return keepAlive{option(unix.SOL_TCP, unix.TCP_KEEPIDLE), option(unix.SOL_TCP, unix.TCP_KEEPINTVL), option(unix.SOL_TCP, unix.TCP_KEEPCNT)}
}

// borrowSocket duplicates the socket of a child process whose peer has this port.
func borrowSocket(t *testing.T, child *os.Process, port int) int {
	t.Helper()
	pidfd, err := unix.PidfdOpen(child.Pid, 0)
	must(t, err)
	defer unix.Close(pidfd)
	for _, link := range descriptorsOf(t, child) {
		number, err := strconv.Atoi(filepath.Base(link))
		must(t, err)
		fd, err := unix.PidfdGetfd(pidfd, number, 0)
		if errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENOSYS) {
			t.Skipf("cannot look at the server's sockets: %v", err)
		} else if err != nil {
			continue // closed meanwhile
		}
		peer, _ := unix.Getpeername(fd) // nil for what is no connected socket
		if peer, ok := peer.(*unix.SockaddrInet4); ok && peer.Port == port {
			return fd
		}
		must(t, unix.Close(fd))
	}
	t.Fatalf("the server has no connection from port %d", port)
	return -1
}

func TestKeepAlive(t *testing.T) {
	for flags, want := range map[string]keepAlive{
		"":                {idle: 60, interval: 680, count: 127}, // 24 h and 20 s
		"--keepalive 10m": {idle: 60, interval: 5, count: 108},
		"--keepalive 2s":  {idle: 1, interval: 1, count: 1},
		"--keepalive 0":   {},
	} {
		args := append(strings.Fields(flags), "--size", "1M")
		s := serveTCP(t, newPath(t), args...)
		if got := keepAliveOf(t, s.cmd.Process, strings.TrimPrefix(s.uri, "nbd://")); got != want {
			t.Errorf("%q: got %+v, want %+v", flags, got, want)
		}
		s.stop()

		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		must(t, err)
		passed, err := listener.File()
		must(t, err)
		server := command(t, "sh", activated(t, append(args, newPath(t))...)...)
		server.ExtraFiles = []*os.File{passed}
		must(t, errors.Join(server.Start(), passed.Close(), listener.Close()))
		if got := keepAliveOf(t, server.Process, listener.Addr().String()); got != want {
			t.Errorf("%q on an activated socket: got %+v, want %+v", flags, got, want)
		}
		must(t, server.Process.Signal(syscall.SIGTERM))
		must(t, server.Wait())
	}
}
