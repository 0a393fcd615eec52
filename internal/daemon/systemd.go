package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"regexp"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

// unitControlVariable names a second control socket. The unit puts it in the
// runtime folder, where "thinbd status" looks when it is given no FILE, and
// where the package asks before an upgrade restarts the server.
const unitControlVariable = "THINBD_UNIT_CONTROL"

// unitControlPath is empty if no second socket is wanted, or if the first has that path.
func unitControlPath(first net.Listener) string {
	path := os.Getenv(unitControlVariable)
	if path == "" || control.Resolve(path) == control.Resolve(first.Addr().String()) {
		return ""
	}
	return path
}

// hiddenByUnit matches the paths that ProtectHome= and PrivateTmp= cover.
var hiddenByUnit = regexp.MustCompile(`^/(home|root|run/user|tmp|var/tmp)/`)

// withUnitHint says which line the unit lacks, where its sandbox may be why the
// volume at path could not be served. The kernel's error does not show that.
func withUnitHint(path string, err error) error {
	if err == nil || os.Getenv(unitControlVariable) == "" {
		return err
	}
	const edit = "to the service with `systemctl edit`"
	path = control.Resolve(path)
	info, statErr := os.Stat(path)
	var hint string
	switch {
	case errors.Is(err, syscall.EROFS):
		hint = "lets the server write only to /var/lib/thinbd and /run/thinbd, so add ReadWritePaths= with that folder " + edit
	case errors.Is(err, syscall.EPERM) && statErr == nil && info.Mode().Type() == fs.ModeDevice:
		hint = fmt.Sprintf(`lets the server open no device, so add "DeviceAllow=%s rw" %s`, path, edit)
	case statErr != nil && hiddenByUnit.MatchString(path) && (errors.Is(err, errMissing) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EACCES)):
		hint = "hides home and temporary folders from the server, so keep the volume elsewhere"
	case errors.Is(err, syscall.EACCES):
		hint = "runs the server as root without the privilege to use other users' files"
	default:
		return err
	}
	return fmt.Errorf("%w; the systemd unit %s", err, hint)
}

// notify tells the service manager, if there is one, of a new state.
func notify(state string, log zerolog.Logger) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		log.Warn().Err(err).Str("state", state).Msg("cannot notify the service manager")
	}
}
