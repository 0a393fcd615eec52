package main

import (
	"bytes"
	"context"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
	"github.com/thinbd/thinbd/volume"
)

const writtenAfterSnapshot = 1 << 20

// diskWithChanges holds a volume in which the disk "default" has been written since default@empty.
func diskWithChanges(t *testing.T) *simdisk.Disk {
	t.Helper()
	sim := simdisk.New(simdisk.Options{})
	must(t, volume.CreateDevice(sim.Open(), volume.CreateOptions{Size: writtenAfterSnapshot}))
	v, err := volume.OpenDevice(sim.Open(), volume.DefaultOptions())
	must(t, err)
	must(t, v.Snapshot("default@empty"))
	_, err = v.WriteAt(bytes.Repeat([]byte{1}, writtenAfterSnapshot), 0)
	must(t, err)
	must(t, v.Close())
	return sim
}

// interruptWhileFreeing interrupts a change as it begins to give space to the host, checks
// that closing the volume finishes that, and returns the change's error.
func interruptWhileFreeing[R control.Result](t *testing.T, change control.Change[R]) error {
	t.Helper()
	sim := diskWithChanges(t)
	before := sim.Used()
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	returned := make(chan struct{})
	v, err := volume.OpenDevice(sim.Open().SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Punch {
			interrupt()
			<-returned
		}
		return nil
	}), volume.DefaultOptions())
	must(t, err)

	var said strings.Builder
	cmd := new(cobra.Command)
	cmd.SetContext(ctx)
	cmd.SetErr(&said)
	_, interrupted, err := applyChange(cmd, control.Opened(v, func() {}), change, true)
	close(returned)
	must(t, v.Close())
	if !interrupted || !strings.Contains(said.String(), "giving the host the space") {
		t.Errorf("interrupted is %t, with the error %v, and it said %q", interrupted, err, said.String())
	}
	if freed := before - sim.Used(); freed < writtenAfterSnapshot {
		t.Errorf("the host got %d bytes back, of %d", freed, writtenAfterSnapshot)
	}
	return err
}

func TestAnInterruptedDeleteSaysWhyItGoesOn(t *testing.T) {
	if interruptWhileFreeing(t, control.Delete{Names: []string{"default", "default@empty"}}) == nil {
		t.Error("it reported success")
	}
}

func TestAnInterruptedRollbackSaysThatItTookPlace(t *testing.T) {
	err := interruptWhileFreeing(t, control.Rollback{Snapshot: "default@empty"})
	if err == nil || !strings.Contains(err.Error(), "interrupted; the disk is rolled back") {
		t.Errorf("got %v", err)
	}
}
