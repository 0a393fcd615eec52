package attach

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/thinbd/thinbd/internal/base/identity"
)

// adoptAny takes over the first device that it can, of those that match.
func (k *Keeper) adoptAny(ctx context.Context, matches func(handle) bool) (adopted bool, err error) {
	for _, h := range recorded() {
		if h.record.resumable() && matches(h) {
			h.driver = k.driver
			if adopted, err := k.adopt(ctx, h); adopted || err != nil {
				return adopted, err
			}
		}
	}
	return false, nil
}

// isOrphanOf reports whether the device has no keeper, and could go on with that disk.
func (h handle) isOrphanOf(disk identity.Identity) bool {
	if !h.record.resumable() || disk.Continues(h.record.disk) != nil {
		return false
	}
	claim, err := h.claim()
	if err == nil {
		claim.Close()
	}
	return err == nil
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
	// If its sentry has died too, nothing times its requests yet, and the server may be away.
	if err := cmp.Or(h.check(), h.abandon(k.options.Timeout)); errors.Is(err, errDetached) {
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
