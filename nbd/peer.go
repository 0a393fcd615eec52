package nbd

import (
	"net"

	"golang.org/x/sys/unix"
)

// peerPID returns the process that connected to a unix socket, or 0 if that
// cannot be told.
func peerPID(nc net.Conn) (pid int) {
	local, ok := nc.(*net.UnixConn)
	if !ok {
		return 0
	}
	if raw, err := local.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // a failure leaves pid at 0
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				pid = int(peer.Pid)
			}
		})
	}
	return pid
}
