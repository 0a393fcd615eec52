package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"time"

	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/holder"
	"github.com/thinbd/thinbd/internal/daemon/listen"
	"github.com/thinbd/thinbd/internal/daemon/setting"
	"github.com/thinbd/thinbd/internal/daemon/shell"
)

func listenForControl(c *Config) (net.Listener, error) {
	if c.Control == "" {
		return listenForDefaultControl(c.File, c.Volume.ReadOnly)
	}
	if control.Resolve(c.Control) == control.Resolve(c.File) {
		return nil, setting.Invalid(fmt.Errorf("--control %s is the volume itself", c.Control), "control")
	}
	l, err := listen.Unix(c.Control)
	switch {
	case err == nil:
		return l, nil
	case errors.Is(err, listen.ErrInUse):
		err = fmt.Errorf("%s: it is already in use by %s; choose another path", c.Control, socketOwner(c.Control))
	case errors.Is(err, fs.ErrNotExist):
		err = fmt.Errorf("%w; make its folder first", err)
	}
	return nil, setting.Failed(fmt.Errorf("cannot listen on --control %w", err), "control")
}

func listenForDefaultControl(path string, readOnly bool) (net.Listener, error) {
	l, err := control.Listen(path, readOnly)
	switch taken, isTaken := errors.AsType[control.TakenError](err); {
	case isTaken && !readOnly:
		return nil, servedAlready(path, taken.Socket)
	case errors.Is(err, listen.ErrNotSocket):
		return nil, fmt.Errorf("cannot make the control socket %w with --control", err)
	case err != nil:
		return nil, fmt.Errorf("cannot make the control socket: %w; choose a path with --control", err)
	}
	return l, nil
}

// servedAlready explains that another process has the default control socket of
// path. To stop a server whose file has been deleted would lose that volume.
func servedAlready(path, socket string) error {
	const patience = 2 * time.Second // a server that is still recovering does not answer
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	owner := socketOwner(socket)
	if status, err := control.NewClient(socket).Status(ctx); err == nil && status.FileID != control.Identify(path) {
		return fmt.Errorf("%s still serves a file that was named %s, and has since been deleted, renamed or replaced; %s",
			owner, path, control.MisplacedRemedy)
	}
	return fmt.Errorf("%s is in use by %s, which serves it already; `thinbd status %s` shows its clients", path, owner, shell.Quote(path))
}

func socketOwner(socket string) string {
	if pid, err := listen.Owner(socket); err == nil && pid != 0 {
		return holder.Process(pid).String()
	}
	return "another process"
}
