package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/shell"
)

// findingHelp ends the help of each command that talks to a server.
const findingHelp = `The server is found from FILE, or at --control if it was started with that. With neither,
it is the only one with a *.ctl socket in the working folder or a runtime folder.`

// errFormerFile marks a server whose file has been replaced by the one that the user named.
var errFormerFile = errors.New("the file that had this name when it started")

// errOtherFile marks a server that has never had the file that the user named.
var errOtherFile = errors.New("the file that it opened as")

// socketFlag is the path of a socket. It is empty only if it was not given.
type socketFlag string

func (f *socketFlag) Set(path string) error {
	if path == "" {
		return errors.New("it needs a path")
	}
	*f = socketFlag(path)
	return nil
}

func (f *socketFlag) String() string { return string(*f) }
func (*socketFlag) Type() string     { return "PATH" }

// serverChoice is how the user named a running server. The file and the
// socket are both optional.
type serverChoice struct {
	file   string
	socket socketFlag
	// lenient lets reach open the file itself even if the socket is another volume's.
	lenient bool
}

func (c *serverChoice) register(flags *pflag.FlagSet) {
	flags.Var(&c.socket, "control", "the server's control socket, if it was started with --control")
}

// takeFile accepts FILE or nothing as a command's arguments.
func (c *serverChoice) takeFile(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	c.file = args[0]
	return oneFile(cmd, args)
}

// connect returns a client of the chosen server, and the server's status.
func (c serverChoice) connect(ctx context.Context) (*control.Client, control.Status, error) {
	path, err := c.find()
	if err != nil {
		return nil, control.Status{}, err
	}
	client := control.NewClient(path)
	status, err := client.Status(ctx)
	if errors.Is(err, control.ErrNoServer) {
		remedy := "check the path, or start one with `thinbd serve`"
		if info, statErr := os.Stat(path); statErr == nil && info.Mode().Type() != os.ModeSocket {
			remedy = "that is not a socket, and a volume is named without --control"
		}
		err = fmt.Errorf("%w; %s", err, remedy)
	} else if err == nil {
		err = c.checkServed(path, status)
	}
	return client, status, err
}

// observe is connect for a command that only shows the status. It accepts a
// server whose file has been replaced, if the status itself says so.
func (c serverChoice) observe(ctx context.Context) (*control.Client, control.Status, error) {
	client, status, err := c.connect(ctx)
	if errors.Is(err, errFormerFile) && slices.Contains(status.Causes, control.Misplaced) {
		err = nil
	}
	return client, status, err
}

// checkServed refuses the server at path if it serves another file. Names cannot
// show that: they differ after a rename, or in a container.
func (c serverChoice) checkServed(path string, status control.Status) error {
	switch id := control.Identify(c.file); {
	case id == "" || id == status.FileID:
		return nil
	case status.File == control.Resolve(c.file):
		return fmt.Errorf("the server at %s does not serve %s, but %w; `thinbd status --control %s` shows that server",
			path, c.file, errFormerFile, shell.Quote(path))
	}
	return fmt.Errorf("the server at %s does not serve %s, but %w %s; name the right socket with --control",
		path, c.file, errOtherFile, status.File)
}

func (c serverChoice) find() (string, error) {
	if c.socket != "" {
		return string(c.socket), nil
	}
	if c.file == "" {
		return onlySocket(control.FindAll(), "here", "name its FILE, or its socket with --control")
	}
	where := "for " + c.file + " with its default control socket"
	remedy := fmt.Sprintf("start one with `thinbd serve %s`, or if one was started with --control, or before the file was renamed, "+
		"name its socket with --control", shell.Quote(c.file))
	switch info, err := os.Stat(c.file); {
	case errors.Is(err, os.ErrNotExist):
		where = "for " + c.file
		remedy = "there is no such file, so check the path; if it was deleted under a server, " + control.MisplacedRemedy
	case errors.Is(err, os.ErrPermission):
		return "", fmt.Errorf("%s: permission denied; run this as the server's user or as root", c.file)
	case err == nil && info.IsDir():
		return "", usagef("%s is a folder, not a volume: name the volume's file", c.file)
	case err == nil && info.Mode().Type() == os.ModeSocket:
		return "", usagef("%s is a socket, not a volume: give a control socket with --control", c.file)
	}
	return onlySocket(control.Find(c.file), where, remedy)
}

func onlySocket(paths []string, where, remedy string) (string, error) {
	switch len(paths) {
	case 0:
		return "", fmt.Errorf("%w %s; %s", control.ErrNoServer, where, remedy)
	case 1:
		return paths[0], nil
	}
	for i, path := range paths {
		paths[i] = "--control " + shell.Quote(path)
	}
	return "", fmt.Errorf("%d servers are running %s; choose one with %s", len(paths), where, strings.Join(paths, " or "))
}
