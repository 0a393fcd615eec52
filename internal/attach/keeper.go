package attach

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/thinbd/thinbd/internal/attach/dial"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/base/identity"
)

const (
	// The keeper's pauses start at firstPause and double, up to redialPause while it
	// looks for the server, and up to watchPause while it has one.
	firstPause  = 10 * time.Millisecond
	redialPause = 250 * time.Millisecond
	watchPause  = time.Second

	// attemptLimit ends an attempt whose packets or handshake have gone astray.
	attemptLimit = 30 * time.Second
	// maxDenials is how often in a row the server may deny having the export. One
	// that is stopping can do so once.
	maxDenials = 3
)

// kernel is what a keeper needs of the driver, for one device. See handle.
type kernel interface {
	check() error
	offer(*link) error
	hasten() error
	resize(size int64) error
	Size() int64
	counted() bool
	activity() activity
	abandon(timeout time.Duration) error
	reclaim(timeout time.Duration) error
	disconnect() error
	detach() error
}

// Keeper keeps one device connected.
type Keeper struct {
	options Options
	device  Device
	record  record
	kernel  kernel
	size    int64 // the largest that the export has had
	fresh   bool  // the device was started, not adopted

	driver        *driver
	claim         *os.File
	link          *link
	progress      progress
	dismissSentry func()

	tuning sync.Mutex // keeps the calls of tune in order, and guards tuned
	tuned  bool
}

// Device returns the device that is kept.
func (k *Keeper) Device() Device { return k.device }

// Close releases all but the device, whose connection it leaves as it is.
func (k *Keeper) Close() {
	if k.dismissSentry != nil {
		k.dismissSentry()
	}
	if k.kernel == nil {
		k.letGo()
	} else if !k.device.configured() { // another program may have detached it
		k.device.restoreTimer()
	}
	k.claim.Close()
	k.driver.close()
}

// letGo undoes the steps towards a device that the keeper is not going to keep.
func (k *Keeper) letGo() {
	if k.link != nil {
		k.link.close()
	}
	k.claim.Close()
	k.claim, k.link, k.kernel = nil, nil, nil
}

// Run keeps the device connected, and calls ready once it can be mounted. It returns
// nil when the device has been detached, and an error if it had to fail its I/O.
// When ctx ends, it detaches the device, or if that is in use, leaves it to be adopted.
func (k *Keeper) Run(ctx context.Context, ready func()) error {
	keeping, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	// The device is kept while it is being detached, since that flushes it.
	left := make(chan error, 1)
	staying := context.AfterFunc(ctx, func() {
		left <- k.kernel.detach()
		stop()
	})
	err := k.keep(keeping, ready)
	stopped := keeping.Err() != nil
	if !stopped && !errors.Is(err, errDetached) {
		err = k.fail(err)
	} else {
		err = nil
	}
	if staying() {
		return err
	}
	if inUse := <-left; inUse != nil && stopped {
		return k.leave(inUse)
	}
	return err
}

// keep returns errDetached, ctx's error, or the reason to fail the device.
func (k *Keeper) keep(ctx context.Context, ready func()) error {
	counted := k.kernel.counted()
	for {
		if err := k.watch(ctx, counted, ready); err != nil {
			return err
		}
		if err := k.kernel.check(); err != nil {
			return err
		}
		if !k.record.resumable() {
			return errors.New("the connection was lost, and only a thinbd server can say that it has kept every write")
		}
		lostAt := time.Now()
		k.logf("lost the connection; I/O waits up to %v for the server", k.options.Timeout)
		k.link.drain()
		k.link.close()
		l, err := k.redial(ctx)
		if err != nil {
			return err
		}
		k.link = l
		if err := k.continues(l.export); err != nil {
			return err
		}
		k.logf("connected again after %v", time.Since(lostAt).Round(time.Millisecond))
	}
}

// watch gives the link to the kernel, and returns nil when it is lost. It must
// never wait for the device's I/O, which may be waiting for the next link.
func (k *Keeper) watch(ctx context.Context, counted bool, ready func()) error {
	l, start := k.link, time.Now()
	for pause := firstPause; pause == firstPause || !l.isLost(); pause = min(2*pause, watchPause) {
		// The driver ignores an offer until it has seen its old socket die, and does not
		// say which it did. To offer a socket that it has already does no harm.
		if err := k.kernel.offer(l); err != nil {
			return err
		}
		if pause == firstPause {
			go k.tune(l, ready)
		}
		now := k.kernel.activity()
		now.busy = now.busy || l.unanswered()
		if counted && k.progress.stalled(now, time.Now(), time.Since(start)) > k.options.Timeout+2*resendInterval {
			return fmt.Errorf("the server has answered no request for %v", k.options.Timeout)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-l.lost:
		case <-time.After(pause):
		}
	}
	return nil
}

// tune does what can wait for the device's I/O, and so must not hold up the keeper.
func (k *Keeper) tune(l *link, ready func()) {
	k.tuning.Lock()
	defer k.tuning.Unlock()
	if k.tuned && k.kernel.Size() == l.export.Size {
		return
	}
	// This also lets the requests of the last link finish. If resize waited for them
	// instead, and this link were lost meanwhile, the driver would take no other.
	if k.record.resumable() {
		if err := k.kernel.hasten(); err != nil {
			k.logf("I/O can stall for 30s after each restart of the server: %v", err)
		}
	}
	if k.fresh && !k.tuned {
		if file, err := os.Open(k.device.String()); err == nil { // the first open looks for partitions
			file.Close()
		}
	}
	if !l.isLost() && k.kernel.Size() != l.export.Size {
		if err := k.resize(l.export.Size); err != nil && !errors.Is(err, errDetached) {
			k.logf("cannot set its size to %s: %v", bytesize.Exact(l.export.Size), err)
		}
	}
	if !k.tuned {
		k.tuned = true
		ready()
	}
}

// resize has the driver time the requests meanwhile. Linux 6.12 waits for them and
// takes no other command, so if the server died just then, they would wait for ever.
func (k *Keeper) resize(size int64) error {
	if err := k.kernel.abandon(k.options.Timeout); err != nil {
		return err
	}
	return errors.Join(k.kernel.resize(size), k.kernel.reclaim(k.options.Timeout), k.kernel.hasten())
}

// redial tries to reach the export until the timeout, or until the device is detached.
func (k *Keeper) redial(ctx context.Context) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, k.options.Timeout)
	defer cancel()
	ctx, interrupt := context.WithCancelCause(ctx)
	defer interrupt(nil)
	go func() { // an attempt can take long
		for sleep(ctx, redialPause) {
			if err := k.kernel.check(); err != nil {
				interrupt(err)
			}
		}
	}()

	last, denials := errors.New("it did not answer"), 0
	for pause := firstPause; sleep(ctx, pause); pause = min(2*pause, redialPause) {
		attempt, cancel := context.WithTimeout(ctx, attemptLimit)
		l, err := k.options.connect(attempt, k.device, k.record.token)
		cancel()
		if err == nil {
			return l, nil
		}
		if denials++; !errors.Is(err, dial.ErrNoExport) {
			denials = 0
		} else if denials == maxDenials {
			return nil, err
		}
		if !errors.Is(err, context.DeadlineExceeded) {
			last = err
		}
	}
	if cause := context.Cause(ctx); !errors.Is(cause, context.DeadlineExceeded) {
		return nil, cause
	}
	return nil, fmt.Errorf("the server did not come back within %v: %w", k.options.Timeout, last)
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// continues returns nil if the device can go on with the export, and then notes its size.
func (k *Keeper) continues(export dial.Export) error {
	disk, ok := identity.Parse(export.Description)
	if !ok {
		return errors.New("another kind of server has taken the place of thinbd")
	}
	if err := disk.Continues(k.record.disk); err != nil {
		return err
	}
	if export.Size < k.size {
		return fmt.Errorf("the disk has shrunk from %s to %s", bytesize.Exact(k.size), bytesize.Exact(export.Size))
	}
	if export.Flags&dial.FlagReadOnly != 0 && !k.record.readOnly {
		return errors.New("the disk is now served read-only")
	}
	k.size = export.Size
	return nil
}

// fail ends the device's I/O, and returns the error that tells the user.
func (k *Keeper) fail(reason error) error {
	k.device.noteFailure(reason) // first, for whoever sees the I/O fail
	k.link.close()               // a send that is stuck would hold up the driver
	if err := k.kernel.disconnect(); err != nil {
		return fmt.Errorf("%s: %w; it could not be disconnected: %w", k.device, reason, err)
	}
	return fmt.Errorf("%s: failed the device's I/O: %w; unmount it, attach the disk again and check its file system", k.device, reason)
}

// leave hands over a device that could not be detached, for that reason.
func (k *Keeper) leave(reason error) error {
	if err := k.kernel.abandon(k.options.Timeout); errors.Is(err, errDetached) {
		return nil
	} else if err != nil {
		return fmt.Errorf("%s: leave the device to the kernel: %w", k.device, err)
	}
	if use, ok := errors.AsType[*InUseError](reason); ok {
		reason = errors.New(use.Use)
	}
	k.logf("left attached, as %v; the same `thinbd attach` adopts it", reason)
	if k.link.relayed {
		k.logf("its I/O waits until then, since TLS needs a keeper")
	}
	return nil
}

func (k *Keeper) logf(format string, args ...any) {
	k.options.Log(k.device.String() + ": " + fmt.Sprintf(format, args...))
}
