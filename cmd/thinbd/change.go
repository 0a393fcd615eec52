package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon"
	"github.com/thinbd/thinbd/internal/daemon/control"
)

// interruptible returns a context that Ctrl-C, SIGTERM or a closed terminal ends, so that
// a command can take back what it has half done, and close a volume that it has open.
func interruptible(ctx context.Context) (context.Context, context.CancelFunc) {
	return daemon.UntilHangUpOr(ctx, os.Interrupt, syscall.SIGTERM)
}

// applyChange makes a change. If that frees space, a terminal is shown how much. Ctrl-C
// ends only the wait, so that a volume which this command has open is closed.
func applyChange[R control.Result](cmd *cobra.Command, t control.Target, change control.Change[R], frees bool) (result R, interrupted bool, err error) {
	ctx, stop := interruptible(cmd.Context())
	w, stopShowing := cmd.ErrOrStderr(), func() {}
	if frees && isTerminal(w) {
		stopShowing = showFreeing(ctx, w, t.FreedBytes)
	}
	result, err = control.Apply(ctx, t, change)
	interrupted = err != nil && ctx.Err() != nil
	stopShowing()
	stop()

	// Closing can take many seconds, with a call to the host for each scattered block.
	if interrupted && frees && !t.IsServed() {
		fmt.Fprintln(w, "thinbd: giving the host the space that is already free; it is safe to interrupt that too")
	}
	return result, interrupted, err
}

// changeAndSay makes a change that has no result, and then prints outcome.
func (c serverChoice) changeAndSay(cmd *cobra.Command, change control.Change[control.Done], outcome string) error {
	err := c.reach(cmd.Context(), func(t control.Target) error {
		// Without a server, a rollback frees what it has dropped.
		_, interrupted, err := applyChange(cmd, t, change, !t.IsServed())
		if _, refused := errors.AsType[*control.Refusal](err); interrupted && !refused {
			return errors.New("interrupted; a change is made whole or not at all, and `thinbd list` shows which")
		}
		return err
	})
	if err == nil {
		_, err = fmt.Fprintln(cmd.OutOrStdout(), outcome)
	}
	return err
}
