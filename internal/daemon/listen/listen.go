// Package listen opens the sockets that a server listens on. Its errors are
// one line that starts with the address.
package listen

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/base/peer"
	"github.com/thinbd/thinbd/internal/daemon/holder"
)

// MaxUnixPath is the longest path of a unix socket, in bytes.
const MaxUnixPath = len(unix.RawSockaddrUnix{}.Path) - 1

// ErrInUse means that another process is listening on the address.
var ErrInUse = errors.New("address already in use by another process")

// inUseError is an ErrInUse that knows the process.
type inUseError struct{ by holder.Process }

func (e inUseError) Error() string {
	if int(e.by) == os.Getpid() {
		return "address already in use for another socket of this process"
	}
	return fmt.Sprint("address already in use by ", e.by)
}

func (inUseError) Unwrap() error { return ErrInUse }

// ErrNotSocket means that a file of another kind is in the way.
var ErrNotSocket = errors.New("the file exists and is not a socket; choose another path")

// TCP listens on a HOST:PORT address.
func TCP(address string) (net.Listener, error) {
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", address, cause(err))
	}
	return l, nil
}

// Unix listens on a socket file that only its owner can ever connect to.
// It replaces a socket that a dead process left at path, and nothing else.
// Closing the listener removes the file.
func Unix(path string) (net.Listener, error) {
	l, err := listenUnix(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, cause(err))
	}
	return l, nil
}

// DialUnix connects to the socket that Unix(path) would make. Unlike those
// of TCP and Unix, its errors leave out the address.
func DialUnix(path string) (net.Conn, error) {
	path, err := socketAddress(path)
	if err != nil {
		return nil, err
	}
	conn, err := net.Dial("unix", path)
	return conn, cause(err)
}

// Owner returns the process that listens on a unix socket, or 0 if that is in
// another PID namespace. Its errors are those of DialUnix.
func Owner(path string) (pid int, err error) {
	conn, err := DialUnix(path)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	return peer.PID(conn), nil
}

func socketAddress(path string) (string, error) {
	if path == "" {
		return "", errors.New("the socket path is empty")
	}
	if strings.HasPrefix(path, "@") {
		// Package net would make this an abstract socket, open to every user.
		path = "./" + path
	}
	if len(path) > MaxUnixPath {
		return "", fmt.Errorf("the path is %d bytes long, and a unix socket allows %d; use a shorter or relative one",
			len(path), MaxUnixPath)
	}
	return path, nil
}

func listenUnix(path string) (net.Listener, error) {
	path, err := socketAddress(path)
	if err != nil {
		return nil, err
	}
	defer lockDir(filepath.Dir(path))()
	if err := removeStale(path); err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: restrictToOwner}
	l, err := config.Listen(context.Background(), "unix", path)
	if errors.Is(err, unix.EIO) {
		// A FUSE file system without sockets makes an empty file instead, which
		// would be in the way of the next start.
		if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() && info.Size() == 0 {
			_ = os.Remove(path) // the first error says more
		}
	}
	return l, err
}

// restrictToOwner runs before bind, which on Linux creates the file with the
// socket's own mode. A chmod after bind would leave a window, and the umask is
// shared by all threads.
func restrictToOwner(_, _ string, conn syscall.RawConn) error {
	var chmodErr error
	if err := conn.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) }); err != nil {
		return err
	}
	return chmodErr
}

// removeStale removes path if it is a socket that nobody listens on.
func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return ErrNotSocket
	}
	pid, err := Owner(path)
	switch {
	case pid != 0:
		return inUseError{holder.Process(pid)}
	case err == nil, errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EPROTOTYPE): // another namespace; a full backlog; a datagram socket
		return ErrInUse
	case errors.Is(err, unix.ECONNREFUSED):
		return os.Remove(path)
	case errors.Is(err, fs.ErrNotExist):
		return nil
	}
	return err
}

// lockDir keeps two servers that start together from both finding a socket
// stale, and the slower from removing the new socket of the faster. It gives
// up on a folder that cannot be locked or that some other program keeps locked,
// since that race is no reason not to start.
func lockDir(dir string) (unlock func()) {
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return func() {}
	}
	deadline := time.Now().Add(2 * time.Second)
	for errors.Is(unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) && time.Now().Before(deadline) {
		time.Sleep(time.Millisecond)
	}
	return func() { _ = unix.Close(fd) }
}

// cause strips the operation and the address from an error of net or os.
func cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		if errno == unix.EADDRINUSE {
			return ErrInUse
		}
		return errno
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}
