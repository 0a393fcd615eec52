package attach

import (
	"errors"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/attach/dial"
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

var errDetached = errors.New("it has been detached")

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
