package attach

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/attach/dial"
)

// link is a connection to the server, in the form that the kernel takes.
type link struct {
	export dial.Export
	// fd is the socket. It is kept out of Go's poller, which each reply would wake.
	fd int
	// lost is closed once either end has shut the socket down.
	lost    chan struct{}
	relayed bool
	close   func() // may be called repeatedly
}

// newLink takes over conn. A send that makes no progress for timeout ends the link.
func newLink(conn *dial.Conn, timeout time.Duration) (*link, error) {
	l := &link{export: conn.Export, lost: make(chan struct{})}
	var err error
	if plain, ok := conn.Conn.(syscall.Conn); ok {
		l.fd, err = duplicate(plain)
		conn.Close()
	} else {
		l.fd, err = relay(conn.Conn)
		l.relayed = true
	}
	if err != nil {
		return nil, fmt.Errorf("prepare the socket for the kernel: %w", err)
	}
	l.close = sync.OnceFunc(func() {
		_ = unix.Shutdown(l.fd, unix.SHUT_RDWR) // fails only if it is down already
		<-l.lost
		unix.Close(l.fd)
	})
	go l.watch()
	// A send that is stuck holds a lock without which the device cannot be disconnected.
	if err := unix.SetsockoptTimeval(l.fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &unix.Timeval{Sec: int64(seconds(timeout))}); err != nil {
		l.close()
		return nil, fmt.Errorf("set the socket's timeout: %w", err)
	}
	return l, nil
}

func duplicate(conn syscall.Conn) (fd int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	closed := raw.Control(func(own uintptr) { fd, err = unix.FcntlInt(own, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(closed, err)
}

// relay returns a plain socket that stands for conn, since the driver cannot do
// TLS. When either ends, so does the other.
func relay(conn net.Conn) (fd int, err error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		conn.Close()
		return 0, err
	}
	near := os.NewFile(uintptr(pair[0]), "relay")
	carry := func(to io.Writer, from io.Reader) {
		_, _ = io.Copy(to, from) // whatever ends it, the keeper sees a lost link
		near.Close()
		conn.Close()
	}
	go carry(near, conn)
	go carry(conn, near)
	return pair[1], nil
}

func (l *link) watch() {
	defer close(l.lost)
	for {
		if _, err := unix.Poll([]unix.PollFd{{Fd: int32(l.fd), Events: unix.POLLRDHUP}}, -1); !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

func (l *link) isLost() bool {
	select {
	case <-l.lost:
		return true
	default:
		return false
	}
}

// unanswered reports whether the socket shows that a request is waiting, as Linux
// 6.1 does not count a flush as in flight. A unix socket shows only one that is unread.
func (l *link) unanswered() bool {
	if tcp, err := unix.GetsockoptTCPInfo(l.fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
		return tcp.Last_data_sent < tcp.Last_data_recv // both say how long ago
	}
	unread, err := unix.IoctlGetInt(l.fd, unix.SIOCOUTQ)
	return err == nil && unread > 0
}

// drain waits for the driver to read the last replies from a lost link. It would
// read the rest of one from whatever socket it had been given by then.
func (l *link) drain() {
	settles(func() bool {
		unread, err := unix.IoctlGetInt(l.fd, unix.SIOCINQ)
		return err != nil || unread == 0
	})
}
