package attach

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/attach/dial"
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

const (
	// resendInterval is how often the driver looks whether a request in flight went to
	// a socket that has since been replaced. Only then does it send it again.
	resendInterval = time.Second
	// keeperLead lets the keeper, which can say why, give up before the driver does.
	keeperLead = 5 * time.Second
	// orphanTimeout is how long a device without a keeper waits for an answer before it
	// drops its socket. An adopted device can stall for as long.
	orphanTimeout = 30 * time.Second
)

var (
	errDetached  = errors.New("it has been detached")
	errNeedsRoot = errors.New("only root can attach and detach devices; run this with sudo")
)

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

// handle is one attachment of a device.
type handle struct {
	Device
	record record
	driver *driver
}

func seconds(d time.Duration) uint64 { return uint64(d.Seconds() + 0.999) }

func encodeSocket(attributes *netlink.AttributeEncoder, l *link) {
	attributes.Nested(attrSockets, func(list *netlink.AttributeEncoder) error {
		list.Nested(sockItem, func(item *netlink.AttributeEncoder) error {
			item.Uint32(sockFD, uint32(l.fd))
			return nil
		})
		return nil
	})
}

// encodePatience has requests wait while the device has no socket.
func encodePatience(attributes *netlink.AttributeEncoder, timeout time.Duration) {
	attributes.Uint64(attrDeadConnTimeout, seconds(timeout)+seconds(keeperLead))
}

// connect starts the device. It sets no attrTimeout, which would cost a server
// that is merely slow its connection.
func (h handle) connect(l *link, timeout time.Duration) error {
	flags := l.export.Flags
	if h.record.readOnly {
		flags |= dial.FlagReadOnly
	}
	return h.driver.call(cmdConnect, h.Device, func(attributes *netlink.AttributeEncoder) {
		attributes.Uint64(attrSizeBytes, uint64(l.export.Size))
		attributes.Uint64(attrBlockSizeBytes, uint64(max(l.export.MinBlock, sectorSize)))
		attributes.Uint64(attrServerFlags, uint64(flags))
		attributes.String(attrBackend, h.record.String())
		if h.record.resumable() {
			encodePatience(attributes, timeout)
		}
		encodeSocket(attributes, l)
	})
}

// reconfigure returns errDetached if this attachment has ended. The driver
// compares the record, so it never changes a later one.
func (h handle) reconfigure(encode func(*netlink.AttributeEncoder)) error {
	if !h.current() {
		return errDetached // the driver would say so too, but also log an error
	}
	err := h.driver.call(cmdReconfigure, h.Device, func(attributes *netlink.AttributeEncoder) {
		attributes.String(attrBackend, h.record.String())
		encode(attributes)
	})
	if errors.Is(err, unix.EINVAL) {
		return errDetached
	}
	return err
}

func (h handle) current() bool { return readLine(h.sysfs("backend")) == h.record.String() }

// check also looks for a noted failure, since older kernels let a device that was
// disconnected by force be connected again.
func (h handle) check() error {
	if h.failure() != "" {
		return errDetached
	}
	return h.reconfigure(func(*netlink.AttributeEncoder) {})
}

// offer replaces the device's socket if the driver has seen it die. Otherwise it
// does nothing, and reports success all the same.
func (h handle) offer(l *link) error {
	return h.reconfigure(func(attributes *netlink.AttributeEncoder) { encodeSocket(attributes, l) })
}

// resize must not share a call with offer. Linux 6.12 first waits for the requests
// in flight, and takes no other command meanwhile.
func (h handle) resize(size int64) error {
	return h.reconfigure(func(attributes *netlink.AttributeEncoder) { attributes.Uint64(attrSizeBytes, uint64(size)) })
}

// hasten sets resendInterval. On a kernel whose resize waits for the requests in
// flight, this does too, but does not keep offer from working.
func (h handle) hasten() error {
	if !h.current() {
		return nil
	}
	return h.setTimer(resendInterval)
}

// abandon leaves the device to the driver, which then fails any request that
// neither the server nor a new keeper sees to in time.
func (h handle) abandon(timeout time.Duration) error {
	if h.record.resumable() {
		timeout = min(timeout, orphanTimeout)
	}
	return h.reconfigure(func(attributes *netlink.AttributeEncoder) { attributes.Uint64(attrTimeout, seconds(timeout)) })
}

// reclaim undoes abandon.
func (h handle) reclaim(timeout time.Duration) error {
	return h.reconfigure(func(attributes *netlink.AttributeEncoder) {
		attributes.Uint64(attrTimeout, 0)
		encodePatience(attributes, timeout)
	})
}

func (h handle) disconnect() error {
	if !h.current() {
		return nil
	}
	return h.driver.disconnect(h.Device)
}
