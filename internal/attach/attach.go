package attach

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/attach/dial"
	"github.com/thinbd/thinbd/internal/base/identity"
)

// Options say what to attach, and how.
type Options struct {
	// Source stands for the export as the user named it. A device that has lost its
	// keeper is adopted by the next attach with the same Source.
	Source string
	// Locate finds the export. It is called for each connection.
	Locate func(context.Context) (dial.Target, error)
	// Device is nil for any free one.
	Device   *Device
	ReadOnly bool
	// Timeout is how long I/O waits for the server.
	Timeout time.Duration
	// Log is told, in a sentence, of each change in the device's state.
	Log func(string)
}

// connect makes a link for the device.
func (o Options) connect(ctx context.Context, d Device, token dial.Token) (*link, error) {
	target, err := o.Locate(ctx)
	if err != nil {
		return nil, err
	}
	label := d.String()
	if host, err := os.Hostname(); err == nil {
		label += " on " + host
	}
	conn, err := dial.Dial(ctx, target, dial.Caller{Token: token, Label: label})
	if err != nil {
		return nil, err
	}
	return newLink(conn, o.Timeout)
}

// Attach connects a free device to the export, or adopts the device that was
// connected to it and has lost its keeper. The caller must run and close the keeper.
func Attach(ctx context.Context, o Options) (_ *Keeper, err error) {
	ctx, cancel := context.WithTimeout(ctx, o.Timeout)
	defer cancel()
	driver, err := openDriver()
	if err != nil {
		return nil, err
	}
	k := &Keeper{options: o, driver: driver}
	defer func() {
		if err != nil {
			k.Close()
		}
	}()
	for _, h := range recorded() {
		h.driver = driver
		named := o.Device != nil && *o.Device == h.Device
		sameSource := o.Device == nil && h.record.source == digest(o.Source)
		if h.record.resumable() && (named || sameSource) {
			if adopted, err := k.adopt(ctx, h); adopted || err != nil {
				return k, err
			}
		}
	}
	return k, k.start(ctx)
}

// adopt takes over a device. It reports false, and holds nothing, if the device
// has a keeper, is none of this attach's business, or could be freed instead.
func (k *Keeper) adopt(ctx context.Context, h handle) (adopted bool, err error) {
	if k.claim, err = h.awaitClaim(); errors.Is(err, errKept) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer func() {
		if !adopted {
			k.letGo()
		}
	}()
	if err := h.check(); errors.Is(err, errDetached) {
		return false, h.awaitFree(errors.New("its I/O has been failed"))
	} else if err != nil {
		return false, err
	}

	// 1. Look at the export without the token, which would end the device's connection.
	if k.link, err = k.options.connect(ctx, h.Device, newToken()); err != nil {
		return false, err
	}
	k.link.close()
	k.device, k.kernel, k.record, k.size = h.Device, h, h.record, h.Size()
	if reason := k.continues(k.link.export); reason != nil {
		if h.record.source != digest(k.options.Source) {
			return false, nil
		}
		k.options.Log(k.fail(reason).Error())
		return false, h.awaitFree(reason)
	}
	if k.wantsReadOnly(k.link.export) != h.record.readOnly {
		return false, nil
	}

	// 2. Connect in its name. The server may have changed between the two.
	if k.link, err = k.options.connect(ctx, h.Device, h.record.token); err != nil {
		return false, err
	}
	if reason := k.continues(k.link.export); reason != nil {
		return false, k.fail(reason)
	}
	if err := h.reclaim(k.options.Timeout); err != nil {
		return false, fmt.Errorf("adopt %s: %w", h.Device, err)
	}
	k.options.Log(fmt.Sprintf("%s: adopted the device, which had lost its keeper", h.Device))
	return true, nil
}

// awaitFree returns an error unless a device that was disconnected for that reason becomes free.
func (h handle) awaitFree(reason error) error {
	use := h.lastingUse()
	if use == nil && settles(func() bool { return !h.current() }) {
		return nil
	}
	if use == nil {
		use = &InUseError{"it is still open", "close it first"}
	}
	if noted := h.failure(); noted != "" {
		reason = errors.New(noted)
	}
	return fmt.Errorf("%s had this disk, and cannot go on: %w; %w", h.Device, reason, use)
}

func newToken() (token dial.Token) {
	rand.Read(token[:])
	return token
}

func (k *Keeper) wantsReadOnly(export dial.Export) bool {
	return k.options.ReadOnly || export.Flags&dial.FlagReadOnly != 0
}

// start connects a free device. The driver makes one that does not exist yet.
func (k *Keeper) start(ctx context.Context) (err error) {
	k.record = record{token: newToken(), source: digest(k.options.Source)}
	if d := k.options.Device; d != nil {
		if k.claim, err = d.awaitClaim(); err == nil {
			settles(func() bool {
				err = k.startOn(ctx, *d)
				return !errors.Is(err, unix.EBUSY)
			})
		}
		if errors.Is(err, errKept) || errors.Is(err, unix.EBUSY) {
			return fmt.Errorf("%s is in use; choose another device, or free it with `thinbd detach %[1]s`", *d)
		}
		return err
	}
	for d := Device(0); ; d++ {
		if d.configured() {
			continue
		}
		if k.claim, err = d.claim(); err == nil {
			err = k.startOn(ctx, d)
		}
		if !errors.Is(err, errKept) && !errors.Is(err, unix.EBUSY) {
			return err
		}
		k.claim.Close()
		// The server has been told the device's name. Other servers may not take a second connection.
		if k.record.resumable() {
			k.letGo()
		}
	}
}

// startOn connects the device over the keeper's link, which it makes if there is none.
func (k *Keeper) startOn(ctx context.Context, d Device) (err error) {
	if k.link == nil {
		if k.link, err = k.options.connect(ctx, d, k.record.token); err != nil {
			return err
		}
	}
	export := k.link.export
	k.record.disk, _ = identity.Parse(export.Description)
	k.record.readOnly = k.wantsReadOnly(export)
	h := handle{d, k.record, k.driver}
	if err := h.connect(k.link, k.options.Timeout); errors.Is(err, errNeedsRoot) {
		return err
	} else if err != nil {
		return fmt.Errorf("the kernel refused to connect %s: %w; `dmesg` may say why", d, err)
	}
	k.device, k.kernel, k.size, k.fresh = d, h, export.Size, true
	d.forgetFailure()
	if !h.current() {
		return errors.Join(errors.New("the kernel does not show which disk a device has; that needs Linux 5.14 or later, and /sys"), k.driver.disconnect(d))
	}
	if !k.record.resumable() {
		k.options.Log(fmt.Sprintf("%s: the server does not identify its disk as thinbd does, so the device will fail if the server restarts", d))
	}
	return nil
}
