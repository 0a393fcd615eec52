package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/attach/dial"
	"github.com/thinbd/thinbd/internal/base/bytesize"
)

// target is an image that is open for writing.
type target struct {
	writable
	format Format
	end    int64  // the disk's size, rounded up to what the image can write
	blank  bool   // it reads as zeros already
	draft  *draft // nil for a device or an NBD export, which is written in place
}

func openTarget(ctx context.Context, name string, size int64, opts ExportOptions) (*target, error) {
	if dial.IsURI(name) {
		return openRemoteTarget(ctx, name, size, opts)
	}
	old, err := statImage(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, err
	case isBlockDevice(old):
		return openDeviceTarget(name, size, opts)
	default:
		if err := checkReplaceable(name, opts.Overwrite); err != nil {
			return nil, err
		}
	}
	d, err := newDraft(name, old)
	if err != nil {
		return nil, err
	}
	t := &target{format: cmp.Or(opts.Format, formatByName(name)), end: size, blank: true, draft: d}
	if t.writable, err = createImage(ctx, d.path, t.format, size); err != nil {
		return nil, errors.Join(err, d.discard())
	}
	return t, nil
}

func createImage(ctx context.Context, path string, format Format, size int64) (writable, error) {
	if format != Raw {
		image := encoded{path: path, format: format}
		if err := image.create(ctx, roundUp(size, sectorSize)); err != nil {
			return nil, err
		}
		return image.open(ctx, "--cache=writeback")
	}
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, newFileMode)
	if err != nil {
		return nil, withoutPath(err)
	}
	if err := f.Truncate(size); err != nil {
		f.Close()
		return nil, fmt.Errorf("make a file of %s: %w; try the format qcow2, or another file system", bytesize.Exact(size), withoutPath(err))
	}
	return &file{f, size}, nil
}

// checkReplaceable refuses a file that a server or a virtual machine would go on using after it was replaced.
func checkReplaceable(path string, overwrite bool) error {
	f, err := openFile(path, os.O_RDWR)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := checkOverwrite(f, overwrite); err != nil {
		return err
	}
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK {
		return errors.New("another program has locked it; stop that, or name another file")
	}
	return nil
}

// checkOverwrite knows a volume by its contents, since a loop device or a link gives it another name.
func checkOverwrite(f *file, overwrite bool) error {
	head, err := readPart(f, f.size, 0, headSize)
	switch {
	case err != nil:
		return err
	case isVolume(head):
		return errors.New("it is a thinbd volume, which an export never overwrites; name another image")
	case !overwrite:
		return fmt.Errorf("it exists, and %w", ErrExists)
	}
	return nil
}

// checkInPlace refuses a device or an NBD export that cannot take the disk.
func checkInPlace(format Format, room, size int64) error {
	if cmp.Or(format, Raw) != Raw {
		return fmt.Errorf("a device or an NBD export is always written raw; export the format %s to a file", format)
	} else if room < size {
		return fmt.Errorf("it is too small: it has %s, and the disk needs %s", bytesize.Exact(room), bytesize.Exact(size))
	}
	return nil
}

func openDeviceTarget(path string, size int64, opts ExportOptions) (*target, error) {
	f, err := openFile(path, os.O_RDWR|os.O_EXCL)
	if errors.Is(err, unix.EBUSY) {
		return nil, errors.New("it is mounted, or another program is using it; release it first")
	} else if err != nil {
		return nil, err
	}
	if err := cmp.Or(checkInPlace(opts.Format, f.size, size), checkOverwrite(f, opts.Overwrite)); err != nil {
		f.Close()
		return nil, err
	}
	return &target{writable: f, format: Raw, end: size}, nil
}

func openRemoteTarget(ctx context.Context, uri string, size int64, opts ExportOptions) (*target, error) {
	r, err := dialURI(ctx, uri)
	if err != nil {
		return nil, err
	}
	t := &target{writable: r, format: Raw, end: roundUp(size, r.minBlock)}
	switch err = checkInPlace(opts.Format, r.size, t.end); {
	case err != nil:
	case r.conn.Export.Flags&dial.FlagReadOnly != 0:
		err = errors.New("it is read-only; have its server allow writes")
	case r.minBlock > blockSize:
		err = fmt.Errorf("its server writes no less than %d bytes at once, and a disk's blocks have 4096; export to a file, and copy that", r.minBlock)
	case !opts.Overwrite:
		if t.blank, err = r.isBlank(t.end); err == nil && !t.blank {
			err = fmt.Errorf("it may hold data, and %w", ErrExists)
		}
	}
	if err != nil {
		r.Close()
		return nil, err
	}
	return t, nil
}

// ErrPartial joins the error of an export that was writing in place.
var ErrPartial = errors.New("it may now hold a part of the disk, so export it again")

// finish closes the image. A file gets its name unless the export has failed.
func (t *target) finish(failure error) error {
	err := cmp.Or(failure, t.Close())
	switch {
	case t.draft == nil && err != nil:
		return fmt.Errorf("%w; %w", err, ErrPartial)
	case t.draft == nil:
		return nil
	case err == nil:
		err = t.draft.publish()
	}
	return errors.Join(err, t.draft.discard())
}
