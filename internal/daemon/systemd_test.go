package daemon

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestOnlyARefusedDeviceGetsTheHintOfDeviceAllow(t *testing.T) {
	t.Setenv(unitControlVariable, "disk.ctl")
	device, file := filepath.Join(t.TempDir(), "device"), filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o600))
	if err := unix.Mknod(device, unix.S_IFBLK|0o600, 0); err != nil {
		t.Skipf("cannot make a device node, which takes root: %v", err)
	}
	for path, want := range map[string]bool{device: true, file: false} {
		// EPERM is what open returns under DevicePolicy=closed.
		if err := withUnitHint(path, syscall.EPERM); !errors.Is(err, syscall.EPERM) || strings.Contains(err.Error(), "DeviceAllow=") != want {
			t.Errorf("%s: %v", path, err)
		}
	}
}
