package attach

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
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
	adopted, err := k.adoptAny(ctx, func(h handle) bool {
		if o.Device != nil {
			return h.Device == *o.Device
		}
		return h.record.source == digest(o.Source)
	})
	if adopted || err != nil {
		return k, err
	}
	if o.Device != nil {
		return k, k.startGiven(ctx, *o.Device)
	}
	return k, k.startFree(ctx)
}

func newToken() (token dial.Token) {
	rand.Read(token[:])
	return token
}

func (k *Keeper) wantsReadOnly(export dial.Export) bool {
	return k.options.ReadOnly || export.Flags&dial.FlagReadOnly != 0
}

func (k *Keeper) startGiven(ctx context.Context, d Device) (err error) {
	if k.claim, err = d.awaitClaim(); err == nil {
		err = k.dialAfresh(ctx, d)
	}
	if err == nil {
		settles(func() bool {
			err = k.start(d)
			return !errors.Is(err, unix.EBUSY)
		})
	}
	if errors.Is(err, errKept) || errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%s is in use; choose another device, or free it with `thinbd detach %[1]s`", d)
	}
	return err
}

// startFree connects the first free device. The driver makes one that does not exist yet.
func (k *Keeper) startFree(ctx context.Context) (err error) {
	for d, searched := Device(0), false; ; {
		if d, k.claim, err = claimFree(d); err != nil {
			return err
		}
		if k.link == nil {
			if err := k.dialAfresh(ctx, d); err != nil {
				return err
			}
		}
		// Only now is it known which disk this is. A device may have it by another name.
		if disk := k.record.disk; !searched && slices.ContainsFunc(recorded(), func(h handle) bool { return h.isOrphanOf(disk) }) {
			searched = true
			k.letGo()
			if adopted, err := k.adoptAny(ctx, func(h handle) bool { return h.isOrphanOf(disk) }); adopted || err != nil {
				return err
			}
			continue
		}
		if err := k.start(d); !errors.Is(err, unix.EBUSY) {
			return err
		}
		// A thinbd server has been told the device's name. Others may not take a second connection.
		if k.record.resumable() {
			k.letGo()
		}
		k.claim.Close()
		d++
	}
}

// dialAfresh makes the link and the record of a new attachment.
func (k *Keeper) dialAfresh(ctx context.Context, d Device) (err error) {
	k.record = record{token: newToken(), source: digest(k.options.Source)}
	if k.link, err = k.options.connect(ctx, d, k.record.token); err != nil {
		return err
	}
	k.record.disk, _ = identity.Parse(k.link.export.Description)
	k.record.readOnly = k.wantsReadOnly(k.link.export)
	return nil
}

// twins returns this machine's other devices that have the same disk, and have not failed.
func (h handle) twins() []handle {
	return slices.DeleteFunc(recorded(), func(other handle) bool {
		return other.Device == h.Device || !h.record.resumable() || other.record.disk != h.record.disk || other.failure() != ""
	})
}

// start connects the device over the keeper's link. An error that wraps EBUSY says that it is not free.
func (k *Keeper) start(d Device) error {
	h := handle{d, k.record, k.driver}
	for _, twin := range h.twins() {
		if !twin.record.readOnly && !h.record.readOnly {
			return fmt.Errorf("this disk is attached already, as %s, and to write through two devices would damage it; "+
				"use that device, or first run `thinbd detach %[1]s`", twin.Device)
		}
	}
	if err := h.connect(k.link, k.options.Timeout); errors.Is(err, errNeedsRoot) {
		return err
	} else if err != nil {
		return fmt.Errorf("the kernel refused to connect %s: %w; `dmesg` may say why", d, err)
	}
	for _, twin := range h.twins() {
		if !twin.record.readOnly || !h.record.readOnly {
			k.options.Log(fmt.Sprintf("%s has this disk too; mount only one of the two", twin.Device))
		}
	}
	k.device, k.kernel, k.size, k.fresh = d, h, k.link.export.Size, true
	d.forgetFailure()
	if !h.current() {
		return errors.Join(errors.New("the kernel does not show which disk a device has; that needs Linux 5.14 or later, and /sys"), k.driver.disconnect(d))
	}
	if !k.record.resumable() {
		k.options.Log(fmt.Sprintf("%s: the server does not identify its disk as thinbd does, so the device will fail if the server restarts", d))
	}
	return nil
}
