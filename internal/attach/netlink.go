package attach

import (
	"errors"
	"fmt"
	"os"
	"os/exec"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// The numbers are those of <linux/nbd-netlink.h>.
const (
	familyName = "nbd"

	cmdConnect     = 1
	cmdDisconnect  = 2
	cmdReconfigure = 3

	attrIndex           = 1
	attrSizeBytes       = 2
	attrBlockSizeBytes  = 3
	attrTimeout         = 4
	attrServerFlags     = 5
	attrSockets         = 7
	attrDeadConnTimeout = 8
	attrBackend         = 10

	sockItem = 1
	sockFD   = 1
)

var errNeedsRoot = errors.New("only root can attach and detach devices; run this with sudo")

// driver is a connection to the kernel's nbd driver.
type driver struct {
	conn   *genetlink.Conn
	family genetlink.Family
}

// openDriver loads the nbd module if need be.
func openDriver() (*driver, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, fmt.Errorf("cannot reach the kernel's nbd driver over netlink: %w", err)
	}
	family, err := conn.GetFamily(familyName) // most kernels load the module for this
	if errors.Is(err, os.ErrNotExist) && exec.Command("modprobe", familyName).Run() == nil {
		family, err = conn.GetFamily(familyName)
	}
	if errors.Is(err, os.ErrNotExist) {
		err = errors.New("the kernel has no nbd driver, and it could not be loaded; run `sudo modprobe nbd`, on the host if this is a container")
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return &driver{conn, family}, nil
}

func (k *driver) close() { k.conn.Close() }

func (k *driver) call(command uint8, d Device, encode func(*netlink.AttributeEncoder)) error {
	attributes := netlink.NewAttributeEncoder()
	attributes.Uint32(attrIndex, uint32(d))
	encode(attributes)
	data, err := attributes.Encode()
	if err != nil {
		return err
	}
	// Each command must get exactly one answer. Only cmdConnect has a reply of its own.
	flags := netlink.Request
	if command != cmdConnect {
		flags |= netlink.Acknowledge
	}
	request := genetlink.Message{Header: genetlink.Header{Command: command, Version: k.family.Version}, Data: data}
	if _, err = k.conn.Execute(request, k.family.ID, flags); errors.Is(err, unix.EPERM) {
		return errNeedsRoot
	}
	return err
}

// disconnect fails the device's requests, present and future. The device is free
// once its last user has closed it.
func (k *driver) disconnect(d Device) error {
	err := k.call(cmdDisconnect, d, func(*netlink.AttributeEncoder) {})
	if err == nil {
		d.restoreTimer()
	}
	return err
}
