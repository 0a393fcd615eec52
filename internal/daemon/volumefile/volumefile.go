// Package volumefile creates and opens volumes for a user, in the server and in
// the other commands alike. Its errors say what to do about them.
package volumefile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/shell"
	"github.com/thinbd/thinbd/volume"
)

// SalvageRemedy is what to do with a volume that is too damaged to write to.
const SalvageRemedy = "serve it with --read-only and copy off the rest, as `thinbd check --help` shows"

const otherHostRemedy = "run the command on that host, or stop that process first"

const brokenLinkRemedy = "it is a symbolic link that leads nowhere, so mend the link or mount what it points to"

// Create makes an empty volume. With force, it destroys what path holds.
func Create(path string, sizes Sizes, force bool) error {
	err := volume.Create(path, volume.CreateOptions{Size: sizes.Disk.Bytes, Capacity: sizes.Capacity, Force: force})
	switch {
	case errors.Is(err, backing.ErrNotEmpty):
		return fmt.Errorf("%w; choose another path, or destroy what it holds with `thinbd create --force`", err)
	case errors.Is(err, backing.ErrInUse):
		return InUse(path, err, "choose another path for the new volume")
	case errors.Is(err, backing.ErrOtherHost):
		return fmt.Errorf("%w; choose another path, or stop that process first", err)
	case errors.Is(err, backing.ErrNewerFormat):
		return fmt.Errorf("%w; this release cannot tell whether another host is using it, so upgrade thinbd, or erase it yourself first", err)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; check the path, or make its folder first", err)
	case errors.Is(err, fs.ErrExist) && isLink(path):
		return fmt.Errorf("%s: %w; %s", path, fs.ErrExist, brokenLinkRemedy)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("%w; run thinbd as a user who may write there, or choose another path", err)
	case errors.Is(err, syscall.ENOSPC):
		return fmt.Errorf("%s: %w; an empty volume takes up to 13 MiB, so free that much on its file system", path, syscall.ENOSPC)
	}
	return err
}

// Open opens a volume.
func Open(path string, options volume.Options) (*volume.Volume, error) {
	v, err := volume.Open(path, options)
	return v, ExplainOpen(path, options, err)
}

// ExplainOpen adds what to do about an error of volume.Open with these options.
func ExplainOpen(path string, options volume.Options, err error) error {
	if errors.Is(err, backing.ErrDamaged) && !options.ReadOnly {
		return fmt.Errorf("%w; run `thinbd check %s`, or %s", err, shell.Quote(path), SalvageRemedy)
	}
	return WithRemedy(path, err)
}

// Options returns those with which a command opens a volume. It takes up what
// a killed server has left in shared memory, as the next server would.
func Options(readOnly bool) volume.Options {
	options := volume.DefaultOptions()
	options.ReadOnly, options.SharedDir = readOnly, control.SharedDir()
	if !readOnly {
		// A writable open finishes any recovery, so the next server could not repeat its warnings.
		options.Logger = zerolog.New(zerolog.ConsoleWriter{
			Out: os.Stderr, NoColor: true, PartsOrder: []string{zerolog.LevelFieldName, zerolog.MessageFieldName},
			FormatLevel: func(any) string { return "thinbd: warning:" },
		}).Level(zerolog.WarnLevel)
	}
	return options
}

// Peek reports on a volume without writing to it. Its errors have no remedy yet.
func Peek(path string) (volume.Stats, error) {
	v, err := volume.Open(path, Options(true))
	if err != nil {
		return volume.Stats{}, err
	}
	stats := v.Stats()
	return stats, v.Close()
}

// WithRemedy adds what to do about an error from opening the volume at path.
func WithRemedy(path string, err error) error {
	var remedy string
	switch {
	case errors.Is(err, fs.ErrNotExist) && isLink(path):
		remedy = brokenLinkRemedy
	case errors.Is(err, fs.ErrNotExist):
		remedy = fmt.Sprintf("check the path, or make a volume with `thinbd create %s --size SIZE`", shell.Quote(path))
	case errors.Is(err, backing.ErrNotVolume):
		remedy = "check the path, or make a new and empty volume with `thinbd create`"
	case errors.Is(err, syscall.EACCES):
		remedy = "run thinbd as the owner of the volume and its folder"
	case errors.Is(err, backing.ErrInUse):
		return InUse(path, err, stopRemedy)
	case errors.Is(err, backing.ErrOtherHost):
		remedy = otherHostRemedy
	case errors.Is(err, backing.ErrNewerFormat):
		remedy = "upgrade thinbd"
	case errors.Is(err, backing.ErrTruncated):
		remedy = "restore it from a complete copy"
	case errors.Is(err, backing.ErrDamaged):
		remedy = "restore it from a backup"
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, remedy)
}

func isLink(path string) bool {
	_, err := os.Readlink(path)
	return err == nil
}
