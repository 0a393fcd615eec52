package attach

import (
	"os"
	"path/filepath"
)

// failureDir holds the reason for which each device was failed, until it is
// detached or attached again. The reason is logged too, so errors here are ignored.
var failureDir = "/run/thinbd-attach"

func (d Device) failureFile() string { return filepath.Join(failureDir, d.name()) }

func (d Device) noteFailure(reason error) {
	_ = os.Mkdir(failureDir, 0o755)
	_ = os.WriteFile(d.failureFile(), []byte(reason.Error()+"\n"), 0o644)
}

// failure returns "" if none was noted.
func (d Device) failure() string { return readLine(d.failureFile()) }

func (d Device) forgetFailure() { _ = os.Remove(d.failureFile()) }
