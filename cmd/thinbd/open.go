package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/volume"
)

const (
	salvageRemedy    = "serve it with --read-only and copy off the rest, as `thinbd check --help` shows"
	brokenLinkRemedy = "it is a symbolic link that leads nowhere, so mend the link or mount what it points to"
)

func openVolume(path string, options volume.Options) (*volume.Volume, error) {
	v, err := volume.Open(path, options)
	if errors.Is(err, backing.ErrDamaged) && !options.ReadOnly {
		return nil, fmt.Errorf("%w; run `thinbd check %s`, or %s", err, shellQuote(path), salvageRemedy)
	}
	return v, withRemedy(path, err)
}

// readStats reports on a volume without writing to it.
func readStats(path string) (volume.Stats, error) {
	stats, err := peek(path)
	return stats, withRemedy(path, err)
}

// peek is readStats for a caller that has remedies of its own.
func peek(path string) (volume.Stats, error) {
	options := volume.DefaultOptions()
	options.ReadOnly = true
	v, err := volume.Open(path, options)
	if err != nil {
		return volume.Stats{}, err
	}
	stats := v.Stats()
	return stats, v.Close()
}

// withRemedy adds what to do about an error from opening the volume at path.
func withRemedy(path string, err error) error {
	var remedy string
	switch {
	case errors.Is(err, fs.ErrNotExist) && isLink(path):
		remedy = brokenLinkRemedy
	case errors.Is(err, fs.ErrNotExist):
		remedy = fmt.Sprintf("check the path, or make a volume with `thinbd create %s --size SIZE`", shellQuote(path))
	case errors.Is(err, backing.ErrNotVolume):
		remedy = "check the path, or make a new and empty volume with `thinbd create`"
	case errors.Is(err, syscall.EACCES):
		remedy = "run thinbd as the owner of the volume and its folder"
	case errors.Is(err, backing.ErrInUse):
		return inUse(path, err, stopRemedy)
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
