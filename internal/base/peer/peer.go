// Package peer tells which process is at the other end of a unix socket.
package peer

import (
	"net"

	"golang.org/x/sys/unix"
)

// PID returns the process at the other end of conn. It returns 0 if conn is not a
// unix socket, or if that process is in another PID namespace.
func PID(conn net.Conn) (pid int) {
	local, ok := conn.(*net.UnixConn)
	if !ok {
		return 0
	}
	if raw, err := local.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // a failure leaves pid at 0
			if other, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				pid = int(other.Pid)
			}
		})
	}
	return pid
}
