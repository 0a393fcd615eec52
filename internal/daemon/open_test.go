package daemon

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/volumefile"
	"github.com/thinbd/thinbd/volume"
)

func TestAVolumeRenamedDuringRecoveryIsNotServed(t *testing.T) {
	dir := t.TempDir()
	open, crashed := filepath.Join(dir, "open.img"), filepath.Join(dir, "crashed.img")
	options := volume.DefaultOptions()
	v, err := openOrCreate(open, volumefile.Sizes{Disk: volumefile.DiskSize{Bytes: 1 << 20}, Capacity: 1 << 20}, options)
	must(t, err)
	image, err := os.ReadFile(open)
	must(t, err)
	must(t, v.Close())
	must(t, os.WriteFile(crashed, image, 0o600))

	// The recovery's last act is to log.
	options.Logger = zerolog.New(io.Discard).Hook(zerolog.HookFunc(func(_ *zerolog.Event, level zerolog.Level, _ string) {
		if level == zerolog.InfoLevel {
			must(t, os.Rename(open, crashed))
		}
	}))
	if _, err := openOrCreate(crashed, volumefile.Sizes{}, options); err == nil || !strings.Contains(err.Error(), "renamed or replaced") {
		t.Errorf("got %v", err)
	}
}
