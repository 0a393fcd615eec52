package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/setting"
	"github.com/thinbd/thinbd/internal/daemon/shell"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
	"github.com/thinbd/thinbd/volume"
)

var errMissing = errors.New("does not exist")

// servedVolume is an open volume, and which file that is.
type servedVolume struct {
	*volume.Volume
	fileID control.FileID
}

// openToServe fails if path does not name one file throughout, as a recovery
// can take seconds. Stats.Misplaced would not tell that of a read-only volume.
func openToServe(path string, options volume.Options) (servedVolume, error) {
	id := control.Identify(path)
	v, err := volumefile.Open(path, options)
	if err == nil && control.Identify(path) != id {
		return servedVolume{}, errors.Join(fmt.Errorf("%s was renamed or replaced while it was being opened; start again", path), v.Close())
	}
	return servedVolume{v, id}, err
}

// openOrCreate opens the volume at path, and creates it first only if nothing
// at all is there.
func openOrCreate(path string, sizes volumefile.Sizes, options volume.Options) (servedVolume, error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return createAndOpen(path, sizes, options)
	}
	if err := matchExisting(path, sizes); err != nil {
		return servedVolume{}, err
	}
	return openToServe(path, options)
}

func createAndOpen(path string, sizes volumefile.Sizes, options volume.Options) (servedVolume, error) {
	switch {
	case options.ReadOnly:
		return servedVolume{}, setting.Failed(fmt.Errorf("%s %w, and --read-only never creates a volume; check the path", path, errMissing), "read-only")
	case sizes.Disk.Bytes == 0:
		return servedVolume{}, fmt.Errorf("%s %w; check the path, or add --size to create it", path, errMissing)
	}
	if err := volumefile.Create(path, sizes, false); err != nil {
		return servedVolume{}, err
	}
	created := control.Identify(path)
	v, err := openToServe(path, options)
	if errors.Is(err, backing.ErrOtherHost) {
		return servedVolume{}, err // that host's server has got to it
	} else if err != nil {
		return servedVolume{}, errors.Join(err, removeUnused(path, created))
	}
	if sizes.Disk.Bytes != sizes.Disk.Unrounded {
		options.Logger.Info().Int64("given_bytes", sizes.Disk.Unrounded).Int64("size_bytes", sizes.Disk.Bytes).Msg("rounded the size up to whole blocks")
	}
	options.Logger.Info().Str("file", path).Int64("size_bytes", sizes.Disk.Bytes).Msg("created the volume")
	return v, nil
}

// removeUnused removes a new volume, unless another server has got to it, or
// its name has gone to another file.
func removeUnused(path string, created control.FileID) error {
	if control.Identify(path) != created {
		return nil
	}
	held, err := backing.OpenFile(path, backing.FileOptions{})
	if errors.Is(err, backing.ErrInUse) {
		return nil
	} else if err != nil {
		return fmt.Errorf("remove %s again: %w", path, err)
	}
	return errors.Join(os.Remove(path), held.Close())
}

// matchExisting refuses a --size or --capacity that the volume does not have.
// It looks read-only, because a writable open changes the superblock.
func matchExisting(path string, sizes volumefile.Sizes) error {
	if sizes == (volumefile.Sizes{}) {
		return nil
	}
	stats, err := volumefile.Peek(path)
	if err != nil {
		return volumefile.WithRemedy(path, err)
	}
	if sizes.Disk.Bytes != 0 && stats.Size == 0 {
		return setting.Failed(fmt.Errorf("%s has no disk named %q, which --size is the size of; leave out --size to serve it as it is, "+
			"or make that disk with `thinbd add %s %[2]s --size SIZE`", path, volume.DefaultDisk, shell.Quote(path)), "size")
	}
	// A disk of format 1 may have been made from a size with a fraction, unrounded.
	if sizes.Disk.Bytes != 0 && stats.Size != sizes.Disk.Bytes && stats.Size != sizes.Disk.Unrounded {
		remedy := "leave out --size to serve it as it is"
		if sizes.Disk.Bytes > stats.Size {
			remedy += fmt.Sprintf(", or enlarge it with `thinbd grow %s SIZE`", shell.Quote(path))
		}
		return setting.Failed(fmt.Errorf("%s holds a disk of %s, but --size says %s; %s",
			path, bytesize.Exact(stats.Size), bytesize.Exact(sizes.Disk.Bytes), remedy), "size")
	}
	if sizes.Capacity != 0 && sizes.Capacity/backing.BlockSize != stats.Capacity/backing.BlockSize {
		has := "no limit on its capacity"
		if stats.Capacity != 0 {
			has = "a capacity of " + bytesize.Exact(stats.Capacity)
		}
		return setting.Failed(fmt.Errorf("%s has %s, but --capacity says %s; leave out --capacity to serve it as it is, or change it with `thinbd capacity %s SIZE`",
			path, has, bytesize.Exact(sizes.Capacity), shell.Quote(path)), "capacity")
	}
	return nil
}
