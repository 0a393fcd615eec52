// Command bench measures thinbd, alone and beside nbdkit and qemu-nbd. It
// prints Markdown on standard output and progress on standard error.
// scripts/bench builds and runs it.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // or a closed pipe would skip the clean-up
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()

	r := new(rig)
	root := peersCommand(r)
	root.AddCommand(backupCommand(r), cacheCommand(r), clonesCommand(r), growthCommand(r), hardCommand(r), hostsCommand(r), replayCommand(r), snapshotsCommand(r), openCommand(), dataCacheCommand(r))
	r.addFlags(root.PersistentFlags())
	root.SilenceErrors, root.SilenceUsage = true, true
	root.CompletionOptions.DisableDefaultCmd = true

	err := root.ExecuteContext(ctx)
	switch {
	case ctx.Err() != nil:
		progress("bench: interrupted")
		os.Exit(130) //nolint:gocritic // stop has nothing to release at exit
	case err != nil:
		progress("bench: " + err.Error())
		os.Exit(1)
	}
}

func progress(line string) { fmt.Fprintln(os.Stderr, line) }
