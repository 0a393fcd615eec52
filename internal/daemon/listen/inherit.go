package listen

import (
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/coreos/go-systemd/v22/activation"
	"golang.org/x/sys/unix"
)

// Inherited returns the sockets that systemd or a client passed to this process
// by socket activation, if any. Closing one leaves its file in place.
func Inherited() ([]net.Listener, error) {
	var all []net.Listener
	for _, file := range activation.Files(true) {
		l, err := adopt(file)
		if err != nil {
			for _, l := range all {
				_ = l.Close()
			}
			return nil, fmt.Errorf("%s: %w", file.Name(), cause(err))
		}
		all = append(all, l)
	}
	return all, nil
}

func adopt(file *os.File) (net.Listener, error) {
	defer file.Close()
	fd := int(file.Fd())
	listening, errListening := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ACCEPTCONN)
	kind, errKind := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE)
	if errListening != nil || errKind != nil || listening == 0 || kind != unix.SOCK_STREAM {
		return nil, errors.New("not a listening stream socket; use ListenStream= with Accept=no")
	}
	return net.FileListener(file)
}
