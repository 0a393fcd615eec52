package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/version"
	"github.com/thinbd/thinbd/internal/daemon"
)

const (
	exitOK     = 0
	exitFailed = 1
	exitUsage  = 2
)

// run executes a command line and returns its exit status. An error is always
// one line on stderr.
func run(root *cobra.Command, args []string, stdout, stderr io.Writer) int {
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)

	// Whatever cobra refuses before it starts a command is wrong usage.
	started := false
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }

	cmd, err := root.ExecuteC()
	if err == nil {
		return exitOK
	}
	message, status := strings.ReplaceAll(err.Error(), "\n", "; "), exitFailed
	if isUsage(err) || !started {
		message, status = fmt.Sprintf("%s (see '%s --help')", message, cmd.CommandPath()), exitUsage
	}
	message = "thinbd: " + message + "\n"
	if cmd.Name() == "serve" {
		_ = daemon.Print(stderr, message) // a server that has failed must exit, to be started again
	} else {
		fmt.Fprint(stderr, message)
	}
	return status
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "thinbd",
		Short: "Serve thin-provisioned disks, snapshots and clones over NBD",
		Long: `thinbd serves disks over NBD that take space only for what is written to them.

A disk is what clients see. The volume is the file or block device that holds any number of disks
and their snapshots, with all that thinbd keeps there, such as the maps, which say where in the
volume each part of a disk is. Where no disk is named, the one named "default" is meant.

FILE is the volume. The commands that make, remove and copy disks work whether or not it is served.
A SIZE is bytes, or a number and a unit: 64M, 64MiB and 1.5g are binary, 64MB is decimal.
The exit status is 0 when done, 1 on failure or damage, and 2 on wrong usage.`,
		Example: `  thinbd serve disk.img --size 1T
  sudo thinbd attach disk.img
  thinbd import disk.img base image.qcow2
  thinbd clone disk.img base vm1 vm2`,
		Version:       version.Number(),
		SilenceErrors: true,
		SilenceUsage:  true,
		Args:          knownCommand,
		RunE:          showHelp,
	}
	root.SetVersionTemplate(version.Line("thinbd"))
	addGroup(root, "Serve a volume, and use its disks:", newServeCommand(), newAttachCommand(), newDetachCommand())
	addGroup(root, "Make and remove disks, snapshots and clones:", newCreateCommand(), newListCommand(), newAddCommand(), newSnapshotCommand(),
		newCloneCommand(), newRollbackCommand(), newRenameCommand(), newGrowCommand(), newDeleteCommand())
	addGroup(root, "Copy and back up:", newImportCommand(), newExportCommand(), newSendCommand(), newReceiveCommand(), newDiffCommand())
	addGroup(root, "Watch and look after a volume:", newStatusCommand(), newInfoCommand(), newCheckCommand(), newCapacityCommand(), newCacheCommand())
	root.AddCommand(newVersionCommand())
	addBuiltins(root)
	return root
}

// Help lists the commands in the order in which they were added.
func init() { cobra.EnableCommandSorting = false }

// addGroup adds commands that help lists under one title.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		showFormOnError(cmd)
		root.AddCommand(cmd)
	}
}

// completionHints replace cobra's, which are mostly about macOS.
var completionHints = map[string]string{
	"bash":       "Save it as ~/.local/share/bash-completion/completions/thinbd. It needs the package bash-completion.",
	"zsh":        "Save it as _thinbd in a folder of $fpath. It needs compinit.",
	"fish":       "Save it as ~/.config/fish/completions/thinbd.fish.",
	"powershell": "Add it to your profile.",
}

// addBuiltins adds cobra's own commands, with help like that of the others.
func addBuiltins(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example = "  thinbd help cache resize"
		case "completion":
			cmd.Example = "  thinbd completion bash > thinbd.bash"
			for _, shell := range cmd.Commands() {
				shell.Long = fmt.Sprintf("Print the script with which %s completes thinbd's commands, flags, disks and snapshots.\n%s",
					shell.Name(), completionHints[shell.Name()])
				shell.Example = fmt.Sprintf("  thinbd completion %[1]s > thinbd.%[1]s", shell.Name())
			}
		}
	}
}
