package attach

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/thinbd/thinbd/internal/attach/dial"
	"github.com/thinbd/thinbd/internal/base/identity"
	"github.com/thinbd/thinbd/nbd"
)

var theDisk = identity.Identity{ID: "id", Run: "run", Cause: identity.Forgotten}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func waitFor(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for " + what)
		}
	}
}

// fakeKernel is a device as the driver keeps it.
type fakeKernel struct {
	socket                          atomic.Pointer[link]
	deaf                            atomic.Int32 // offers to ignore, as if the old socket were alive
	size                            atomic.Int64
	stuck, mounted, gone, abandoned atomic.Bool
}

func (f *fakeKernel) check() error {
	if f.gone.Load() {
		return errDetached
	}
	return nil
}

func (f *fakeKernel) offer(l *link) error {
	if f.socket.Load() != l && f.deaf.Add(-1) < 0 {
		f.socket.Store(l)
	}
	return f.check()
}

func (f *fakeKernel) Size() int64                 { return f.size.Load() }
func (*fakeKernel) counted() bool                 { return true }
func (*fakeKernel) hasten() error                 { return nil }
func (f *fakeKernel) resize(size int64) error     { f.size.Store(size); return f.check() }
func (f *fakeKernel) activity() activity          { return activity{busy: f.stuck.Load()} }
func (f *fakeKernel) abandon(time.Duration) error { f.abandoned.Store(true); return f.check() }
func (f *fakeKernel) reclaim(time.Duration) error { f.abandoned.Store(false); return f.check() }
func (f *fakeKernel) disconnect() error           { f.gone.Store(true); return nil }

func (f *fakeKernel) detach() error {
	if f.mounted.Load() {
		return &InUseError{Use: "it is mounted"}
	}
	return f.disconnect()
}

// fakeDisk is the exports of a server, and the backend of its only one. It gets no requests.
type fakeDisk struct {
	nbd.Backend
	description       string
	size              int64
	readOnly, missing bool
}

func (d fakeDisk) Size() (int64, error) { return d.size, nil }
func (fakeDisk) Sync() error            { return nil }
func (fakeDisk) Names() []string        { return nil }

func (d fakeDisk) Open(string, nbd.Client) (nbd.Export, error) {
	if d.missing {
		return nbd.Export{}, fs.ErrNotExist
	}
	return nbd.Export{Name: "a", Backend: d, Description: d.description, ReadOnly: d.readOnly}, nil
}

var sameDisk = fakeDisk{description: theDisk.String(), size: 8192}

// rig is a running keeper, between a real server and a fake kernel.
type rig struct {
	fakeKernel
	t          *testing.T
	address    atomic.Pointer[string] // nil while there is no server
	stopServer func()
	terminate  context.CancelFunc
	result     chan error
}

func newRig(t *testing.T, disk fakeDisk, timeout time.Duration) *rig {
	t.Helper()
	failureDir = t.TempDir()
	r := &rig{t: t, result: make(chan error, 1)}
	r.serve(disk)
	r.size.Store(disk.size)
	k := &Keeper{kernel: r, size: disk.size, options: Options{Timeout: timeout, Log: func(string) {}, Locate: r.locate}}
	must(t, k.dialAfresh(t.Context(), 0))
	ctx, cancel := context.WithCancel(t.Context())
	r.terminate = cancel
	ready, ended := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		r.result <- k.Run(ctx, func() { close(ready) })
		k.link.close()
	}()
	t.Cleanup(func() { <-ended })
	select {
	case <-ready:
	case err := <-r.result:
		t.Fatalf("the keeper ended before it was ready: %v", err)
	}
	return r
}

func (r *rig) locate(context.Context) (dial.Target, error) {
	address := r.address.Load()
	if address == nil {
		return dial.Target{}, errors.New("no server")
	}
	return dial.Target{Network: "tcp", Address: *address}, nil
}

// serve starts a server on a new port.
func (r *rig) serve(disk fakeDisk) {
	server, err := nbd.NewMultiServer(disk, nbd.Options{})
	must(r.t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(r.t, err)
	go func() { _ = server.Serve(listener) }() // it ends with the shutdown
	r.address.Store(new(listener.Addr().String()))
	r.stopServer = sync.OnceFunc(func() {
		r.address.Store(nil)
		must(r.t, server.Shutdown(context.Background()))
	})
	r.t.Cleanup(r.stopServer)
}

func (r *rig) expectFailure(reason string) {
	r.t.Helper()
	if err := <-r.result; err == nil || !strings.Contains(err.Error(), reason) {
		r.t.Errorf("got %v, want %q", err, reason)
	}
	if noted := Device(0).failure(); !r.gone.Load() || !strings.Contains(noted, reason) {
		r.t.Errorf("disconnected: %t; the noted reason is %q", r.gone.Load(), noted)
	}
}

func TestKeeperOffersUntilTheKernelListensAndPassesOnTheSize(t *testing.T) {
	r := newRig(t, sameDisk, time.Hour)
	first := r.socket.Load()
	r.deaf.Store(3)
	r.stopServer()
	r.serve(fakeDisk{description: theDisk.String(), size: 1 << 20})
	waitFor(t, "a new socket and size", func() bool { return r.socket.Load() != first && r.size.Load() == 1<<20 })
}

func TestKeeperRefusesAllButTheSameDisk(t *testing.T) {
	described := func(i identity.Identity) fakeDisk { return fakeDisk{description: i.String(), size: sameDisk.size} }
	for reason, disk := range map[string]fakeDisk{
		"different disk":         described(identity.Identity{ID: "other", Run: "run", Cause: identity.Forgotten}),
		"restored from a copy":   described(identity.Identity{ID: "id", Run: "other", Cause: identity.Replaced}),
		"rolled back":            described(identity.Identity{ID: "id", Run: "run", Rollbacks: 1, Cause: identity.Forgotten}),
		"another kind of server": {size: sameDisk.size},
		"shrunk":                 {description: theDisk.String(), size: 4096},
		"now served read-only":   {description: theDisk.String(), size: sameDisk.size, readOnly: true},
		"no such export":         {missing: true},
	} {
		t.Run(reason, func(t *testing.T) {
			r := newRig(t, sameDisk, time.Hour)
			first := r.socket.Load()
			r.stopServer()
			r.serve(disk)
			r.expectFailure(reason)
			if r.socket.Load() != first {
				t.Error("the kernel was given the new socket")
			}
		})
	}
}

func TestKeeperNeverReconnectsToAnotherKindOfServer(t *testing.T) {
	r := newRig(t, fakeDisk{size: 4096}, time.Hour)
	r.stopServer()
	r.expectFailure("only a thinbd server")
}

func TestKeeperGivesUpOnAnAbsentServer(t *testing.T) {
	r := newRig(t, sameDisk, 50*time.Millisecond)
	r.stopServer()
	r.expectFailure("did not come back within 50ms")
}

func TestKeeperGivesUpOnAFrozenServer(t *testing.T) {
	r := newRig(t, sameDisk, 50*time.Millisecond)
	r.stuck.Store(true)
	r.expectFailure("answered no request")
}

func TestKeeperEndsWhenDetachedWhileTheServerIsSilent(t *testing.T) {
	r := newRig(t, sameDisk, time.Hour)
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer silent.Close()
	r.stopServer()
	r.address.Store(new(silent.Addr().String()))
	conn, err := silent.Accept()
	must(t, err)
	defer conn.Close()
	r.gone.Store(true)
	must(t, <-r.result)
}

func TestATerminatedKeeperDetachesOnlyAnUnusedDevice(t *testing.T) {
	for _, mounted := range []bool{false, true} {
		r := newRig(t, sameDisk, time.Hour)
		r.mounted.Store(mounted)
		r.terminate()
		must(t, <-r.result)
		if r.gone.Load() == mounted || r.abandoned.Load() != mounted {
			t.Errorf("mounted: %t; disconnected: %t; left to the kernel: %t", mounted, r.gone.Load(), r.abandoned.Load())
		}
	}
}
