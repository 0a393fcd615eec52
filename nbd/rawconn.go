package nbd

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxIovecs is the most buffers that Linux takes in one call.
const maxIovecs = 1024

// spinLimit is a little more than a client on the same machine takes to wake up and send its next request.
const spinLimit = 60 * time.Microsecond

// rawConn is a socket taken out of the runtime's poller. That poller wakes a
// thread for every event, even while the reader is busy, and a client pays for
// those wake-ups each time it sends a request or takes a reply. A rawConn is
// watched only while somebody waits for it, at the price of a thread meanwhile.
type rawConn struct {
	local, remote net.Addr

	// inUse is held shared by every call that uses a descriptor, so that Close
	// cannot free its number under one.
	inUse   sync.RWMutex
	closed  atomic.Bool
	fd      int
	in, out direction
	iovecs  []unix.Iovec // the writer's
}

// direction is what a reader, or a writer, waits with.
type direction struct {
	turn     sync.Mutex // lets one call use it at a time; the writer's guards iovecs
	event    int16
	deadline atomic.Int64 // by clock; 0 for none
	wake     int          // an eventfd that tells the waiter to look again

	// An eager waiter keeps trying for spinLimit before it sleeps, as long as that would have
	// been enough the last time. The turn guards lastWait.
	eager    atomic.Bool
	lastWait time.Duration
}

// detach returns a rawConn in place of a plain TCP or unix connection, which it
// closes. It returns any other as it is, and so it does if descriptors run out.
func detach(nc net.Conn) net.Conn {
	var sys syscall.Conn
	switch nc := nc.(type) {
	case *net.TCPConn:
		sys = nc
	case *net.UnixConn:
		// Unlike TCP's, this buffer does not tune itself. The kernel may cap it.
		_ = nc.SetWriteBuffer(pieceSize)
		sys = nc
	default:
		return nc
	}
	c := &rawConn{local: nc.LocalAddr(), remote: nc.RemoteAddr(), fd: -1}
	c.in.event, c.out.event = unix.POLLIN, unix.POLLOUT
	var errs [3]error
	c.in.wake, errs[0] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	c.out.wake, errs[1] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	raw, err := sys.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { c.fd, errs[2] = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	}
	if errors.Join(err, errs[0], errs[1], errs[2]) != nil {
		c.closeDescriptors()
		return nc
	}
	_ = nc.Close() // the socket lives on in the duplicate
	return c
}

func (c *rawConn) Read(p []byte) (int, error) {
	c.in.turn.Lock()
	defer c.in.turn.Unlock()
	n, err := c.do(&c.in, "read", func() (int, error) { return unix.Read(c.fd, p) })
	if n == 0 && err == nil && len(p) > 0 {
		err = io.EOF
	}
	return n, err
}

func (c *rawConn) Write(p []byte) (int, error) {
	v := net.Buffers{p}
	if err := c.writeBuffers(&v); err != nil {
		return len(p) - len(v[0]), err
	}
	return len(p), nil
}

// writeBuffers writes and consumes v.
func (c *rawConn) writeBuffers(v *net.Buffers) error {
	c.out.turn.Lock()
	defer c.out.turn.Unlock()
	for len(*v) > 0 {
		c.iovecs = c.iovecs[:0]
		for _, p := range (*v)[:min(len(*v), maxIovecs)] {
			c.iovecs = append(c.iovecs, unix.Iovec{Base: unsafe.SliceData(p), Len: uint64(len(p))})
		}
		n, err := c.do(&c.out, "write", c.sendIovecs)
		if err != nil {
			return err
		}
		for len(*v) > 0 && n >= len((*v)[0]) {
			n, *v = n-len((*v)[0]), (*v)[1:]
		}
		if n > 0 {
			(*v)[0] = (*v)[0][n:]
		}
	}
	return nil
}

// sendIovecs is unix.SendmsgBuffers without its allocation.
func (c *rawConn) sendIovecs() (int, error) {
	msg := unix.Msghdr{Iov: &c.iovecs[0], Iovlen: uint64(len(c.iovecs))}
	n, _, errno := unix.Syscall(unix.SYS_SENDMSG, uintptr(c.fd), uintptr(unsafe.Pointer(&msg)), unix.MSG_NOSIGNAL)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// do repeats a call that does not block until it has got somewhere.
func (c *rawConn) do(d *direction, name string, call func() (int, error)) (int, error) {
	c.inUse.RLock()
	defer c.inUse.RUnlock()
	var since time.Duration // when the wait began
	for {
		if c.closed.Load() {
			return 0, net.ErrClosed
		}
		if left, ok := d.timeLeft(); ok && left <= 0 {
			return 0, os.ErrDeadlineExceeded
		}
		n, err := call()
		if errors.Is(err, unix.EAGAIN) {
			if since == 0 {
				since = clock()
			}
			err = c.wait(d, clock()-since)
		} else if err == nil {
			if since != 0 {
				d.lastWait = clock() - since
			}
			return n, nil
		}
		if err != nil && !errors.Is(err, unix.EINTR) {
			return 0, os.NewSyscallError(name, err)
		}
	}
}

func (d *direction) timeLeft() (time.Duration, bool) {
	if deadline := d.deadline.Load(); deadline != 0 {
		return time.Duration(deadline) - clock(), true
	}
	return 0, false
}

// wait returns when a call is worth another try.
func (c *rawConn) wait(d *direction, waited time.Duration) error {
	if d.eager.Load() && max(waited, d.lastWait) < spinLimit {
		_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // the client may need this core
		return nil
	}
	fds := [...]unix.PollFd{{Fd: int32(c.fd), Events: d.event}, {Fd: int32(d.wake), Events: unix.POLLIN}}
	var timeout *unix.Timespec
	if left, ok := d.timeLeft(); ok {
		spec := unix.NsecToTimespec(int64(max(left, 0)))
		timeout = &spec
	}
	_, err := unix.Ppoll(fds[:], timeout, nil)
	if fds[1].Revents != 0 {
		var count [8]byte
		_, err = unix.Read(d.wake, count[:])
	}
	return err
}

// ready reports whether the socket has an event of poll(2), or has ended.
func (c *rawConn) ready(event int16) bool {
	c.inUse.RLock()
	defer c.inUse.RUnlock()
	if c.closed.Load() {
		return true
	}
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(c.fd), Events: event}}, 0)
	return err == nil && n > 0
}

// nudge has the waiter, if there is one, look again. The caller holds inUse.
func (d *direction) nudge() {
	var one [8]byte
	binary.NativeEndian.PutUint64(one[:], 1)
	_, _ = unix.Write(d.wake, one[:]) // it fails only if a wake-up is pending
}

func (c *rawConn) setDeadline(d *direction, t time.Time) error {
	c.inUse.RLock()
	defer c.inUse.RUnlock()
	if c.closed.Load() {
		return net.ErrClosed
	}
	var deadline time.Duration
	if !t.IsZero() {
		deadline = max(clock()+time.Until(t), 1)
	}
	d.deadline.Store(int64(deadline))
	d.nudge()
	return nil
}

func (c *rawConn) SetReadDeadline(t time.Time) error  { return c.setDeadline(&c.in, t) }
func (c *rawConn) SetWriteDeadline(t time.Time) error { return c.setDeadline(&c.out, t) }
func (c *rawConn) LocalAddr() net.Addr                { return c.local }
func (c *rawConn) RemoteAddr() net.Addr               { return c.remote }

func (c *rawConn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *rawConn) CloseWrite() error {
	c.out.turn.Lock()
	defer c.out.turn.Unlock()
	_, err := c.do(&c.out, "shutdown", func() (int, error) { return 0, unix.Shutdown(c.fd, unix.SHUT_WR) })
	return err
}

func (c *rawConn) Close() error {
	if c.closed.Swap(true) {
		return net.ErrClosed
	}
	c.in.nudge()
	c.out.nudge()
	c.inUse.Lock()
	defer c.inUse.Unlock()
	c.closeDescriptors()
	return nil
}

func (c *rawConn) closeDescriptors() {
	for _, fd := range [...]int{c.fd, c.in.wake, c.out.wake} {
		if fd >= 0 {
			_ = unix.Close(fd) // none holds anything unsent that closing could report
		}
	}
}
