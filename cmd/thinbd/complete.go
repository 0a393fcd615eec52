package main

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/stream/image"
)

// completionWait is how long a shell may stand still while a volume's names are looked up.
const completionWait = 3 * time.Second

// offer is what a shell should offer for one argument.
type offer int

const (
	offerNothing offer = iota
	offerFiles
	offerDisks
	offerSnapshots
	offerNames       // of disks and snapshots
	offerNewSnapshot // DISK@, for the user to go on with
	offerMore        // as for the argument before, any number of times
)

// completeFileAnd completes FILE, and then each later argument as the offers say.
func (c *serverChoice) completeFileAnd(offers ...offer) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) == 0 {
			return nil, cobra.ShellCompDirectiveDefault
		}
		what := offerNothing
		if i, last := len(args)-1, len(offers)-1; last > 0 && i >= last && offers[last] == offerMore {
			what = offers[last-1]
		} else if i <= last {
			what = offers[i]
		}
		return c.complete(what)(cmd, args, typed)
	}
}

// complete makes one offer, from the volume that the first argument names.
func (c *serverChoice) complete(what offer) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) (names []string, directive cobra.ShellCompDirective) {
		directive = cobra.ShellCompDirectiveNoFileComp
		switch {
		case what == offerFiles:
			return nil, cobra.ShellCompDirectiveDefault
		case what == offerNothing || len(args) == 0 || isURI(args[0]):
			return nil, directive
		case what == offerNewSnapshot:
			directive |= cobra.ShellCompDirectiveNoSpace
		}
		c.file = args[0]
		for _, d := range c.listBriefly(cmd.Context()) {
			if what == offerNewSnapshot {
				d.Name += "@"
			}
			if wanted := what == offerNames || (d.Kind == control.KindSnapshot) == (what == offerSnapshots); wanted && strings.HasPrefix(d.Name, typed) {
				names = append(names, d.Name)
			}
		}
		return names, directive
	}
}

// listBriefly returns nothing if the list fails or takes too long. It never writes.
func (c serverChoice) listBriefly(ctx context.Context) []control.Disk {
	listed := make(chan []control.Disk, 1)
	go func() { // the process is about to end, and need not wait for this
		var disks []control.Disk
		_ = c.reach(ctx, func(t control.Target) (err error) {
			disks, err = t.List(ctx)
			return err
		})
		listed <- disks
	}()
	select {
	case disks := <-listed:
		return disks
	case <-time.After(completionWait):
		return nil
	}
}

// completeFlag has a shell complete the value of a flag that cmd has.
func completeFlag(cmd *cobra.Command, name string, with cobra.CompletionFunc) {
	_ = cmd.RegisterFlagCompletionFunc(name, with) // it fails only for a flag that is missing, or has one already
}

func oneOf(words ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)
}

var completeFormat = oneOf(image.AllFormatNames()...)
