package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"

	"github.com/thinbd/thinbd/internal/control"
)

// findingHelp ends the help of each command that talks to a server.
const findingHelp = `The server is found from FILE, or at --control if it was started with that. With neither,
it is the only one with a *.ctl socket in the working folder or a runtime folder.`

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
}

func (c *serverChoice) register(flags *pflag.FlagSet) {
	flags.Var(&c.socket, "control", "the server's control socket, if it was started with --control")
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
		err = fmt.Errorf("%w; check the path, or start one with `thinbd serve`", err)
	} else if err == nil {
		err = c.checkServed(path, status)
	}
	return client, status, err
}

// checkServed refuses the server at path if it serves another file. Names cannot
// show that: they differ after a rename, or in a container.
func (c serverChoice) checkServed(path string, status control.Status) error {
	if id := control.Identify(c.file); id != "" && id != status.FileID {
		return fmt.Errorf("the server at %s does not serve %s, but the file that it opened as %s; name the right socket with --control",
			path, c.file, status.File)
	}
	return nil
}

func (c serverChoice) find() (string, error) {
	if c.socket != "" {
		return string(c.socket), nil
	}
	if c.file == "" {
		return onlySocket(control.FindAll(), "here", "name its FILE, or its socket with --control")
	}
	remedy := fmt.Sprintf("start one with `thinbd serve %s`, or name its socket with --control", shellQuote(c.file))
	switch info, err := os.Stat(c.file); {
	case errors.Is(err, os.ErrNotExist):
		remedy = "there is no such file"
	case err == nil && info.Mode().Type() == os.ModeSocket:
		return "", usagef("%s is a socket, not a volume: give a control socket with --control", c.file)
	}
	return onlySocket(control.Find(c.file), "for "+c.file, remedy)
}

func onlySocket(paths []string, where, remedy string) (string, error) {
	switch len(paths) {
	case 0:
		return "", fmt.Errorf("%w %s; %s", control.ErrNoServer, where, remedy)
	case 1:
		return paths[0], nil
	}
	for i, path := range paths {
		paths[i] = "--control " + shellQuote(path)
	}
	return "", fmt.Errorf("%d servers are running %s; choose one with %s", len(paths), where, strings.Join(paths, " or "))
}
