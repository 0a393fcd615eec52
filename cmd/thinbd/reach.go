package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/setting"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
	"github.com/thinbd/thinbd/volume"
)

// A process that has the volume without a turn, such as "thinbd info" or a server
// that is stopping, gets busyTries times busyPause to let go of it.
const (
	busyTries = 20
	busyPause = 100 * time.Millisecond
)

// turnWait is how long in all a command waits for the others' turns.
const turnWait = time.Minute

// reach calls use with the volume's server, or if there is none, with the volume
// itself. Every command about disks and snapshots goes through it. It may call use
// again after an error that changed nothing.
func (c serverChoice) reach(ctx context.Context, use func(control.Target) error) error {
	deadline := time.Now().Add(turnWait)
	for try := 0; ; try++ {
		// 1. Ask the server. If FILE is missing, only its name ties it to one.
		client, status, serverErr := c.connect(ctx)
		if serverErr == nil && (control.Identify(c.file) != "" || status.File == control.Resolve(c.file)) {
			return c.aboutFile(use(control.Served(client)))
		}
		if c.socket != "" && (errors.Is(serverErr, errFormerFile) || errors.Is(serverErr, errOtherFile) && !c.lenient) {
			return serverErr // FILE and --control name different volumes
		}

		// 2. Open it. A read-only volume refuses a bad name or size before it says
		// that it is read-only, so such a mistake never upgrades the format.
		// A stream may last for hours, so it ends its turn as it begins. Other
		// commands are then told at once who has the volume.
		endTurn := sync.OnceFunc(control.TakeTurn(c.file, deadline))
		err := c.open(ctx, true, endTurn, use)
		readable := !errors.Is(err, backing.ErrInUse)
		if control.Refused(err, control.ReadOnly) {
			err = c.open(ctx, false, endTurn, use)
		}
		endTurn()

		// 3. If another process has it, that is a command which will end soon, or
		// a server that cannot be reached.
		switch {
		case !errors.Is(err, backing.ErrInUse):
			return err
		case serverErr != nil && !errors.Is(serverErr, control.ErrNoServer):
			return serverErr
		case try < busyTries:
			time.Sleep(busyPause)
		case c.socket != "" && serverErr != nil:
			return serverErr
		case readable:
			return volumefile.InUse(c.file, err, "a volume cannot change under a reader, such as a send or export, "+
				"or a server with --read-only, so try again when that has ended")
		default:
			return volumefile.InUse(c.file, err, "if that is a thinbd server, name its socket with --control, and otherwise try again when it has ended")
		}
	}
}

// open leaves a backing.ErrInUse without a remedy, which takes long to work out.
func (c serverChoice) open(ctx context.Context, readOnly bool, onStream func(), use func(control.Target) error) error {
	options := volumefile.Options(readOnly)
	options.Cancel = ctx.Done()
	v, err := volume.Open(c.file, options)
	if errors.Is(err, backing.ErrInUse) {
		return err
	} else if err != nil {
		return volumefile.ExplainOpen(c.file, options, err)
	}
	noteUpgrade(c.file, v)
	return errors.Join(c.aboutFile(use(control.Opened(v, onStream))), v.Close())
}

// noteUpgrade says what a server would have logged.
func noteUpgrade(path string, v *volume.Volume) {
	if s := v.Stats(); s.Upgraded {
		fmt.Fprintf(os.Stderr, "thinbd: upgraded %s to format %d; its disk is now named %s, and older releases refuse it\n", path, s.FormatVersion, volume.DefaultDisk)
	}
}

// aboutFile names the volume in an error. A name that no volume could have is wrong usage.
func (c serverChoice) aboutFile(err error) error {
	switch {
	case err == nil:
		return nil
	case control.Refused(err, control.BadName):
		return setting.Invalid(err)
	}
	return fmt.Errorf("%s: %w", c.file, err)
}
