// Thinbd serves thin-provisioned disks over NBD. Run "thinbd --help" for its
// commands.
package main

import (
	"os"
	"runtime"

	"github.com/thinbd/thinbd/internal/daemon"
)

// Only from init can main be kept on the main thread, which daemon.Prepare needs.
func init() { runtime.LockOSThread() }

// main has this file to itself, since packaging/manpages.go takes its place to write man pages.
func main() {
	root, args := newRootCommand(), os.Args[1:]
	if cmd, _, err := root.Find(args); err == nil && (cmd.Name() == "serve" || cmd.Name() == "attach" && roleOfProcess() != roleSentry) {
		daemon.Prepare()
	}
	runtime.UnlockOSThread()
	os.Exit(run(root, args, os.Stdout, os.Stderr))
}
