package image

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/base/aligned"
)

// file is a raw image in a regular file or on a block device.
type file struct {
	*os.File
	size int64
}

func isBlockDevice(info fs.FileInfo) bool { return info.Mode().Type() == fs.ModeDevice }

// statImage refuses what cannot hold an image, such as a pipe, whose opening could wait for ever.
func statImage(path string) (fs.FileInfo, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, withoutPath(err)
	case info.Mode().Type() == fs.ModeSocket:
		return nil, fmt.Errorf("it is a socket; name an NBD server there as nbd+unix:///EXPORT?socket=%s", path)
	case !info.Mode().IsRegular() && !isBlockDevice(info):
		return nil, errors.New("it is neither a regular file nor a block device; name one of those, or an NBD URI")
	}
	return info, nil
}

// withoutPath drops a path that the caller's own error has.
func withoutPath(err error) error {
	if about, ok := errors.AsType[*fs.PathError](err); ok {
		return about.Err
	}
	return err
}

func openFile(path string, flag int) (*file, error) {
	f, err := os.OpenFile(path, flag, 0)
	if err != nil {
		return nil, withoutPath(err)
	}
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		f.Close()
		return nil, err
	}
	return &file{f, size}, nil
}

var errShrunk = errors.New("it has shrunk; try again when nothing is changing it")

func (f *file) ReadAt(p []byte, off int64) (int, error) {
	n, err := f.File.ReadAt(p, off)
	if errors.Is(err, io.EOF) {
		err = errShrunk
	}
	return n, withoutPath(err)
}

func (f *file) data(off int64) ([]span, int64, error) {
	start, err := f.Seek(off, unix.SEEK_DATA)
	switch {
	case errors.Is(err, unix.ENXIO): // only a hole is left, or nothing at all
		size, err := f.Seek(0, io.SeekEnd)
		if err == nil && size < f.size {
			err = errShrunk
		}
		return nil, f.size, err
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.EOPNOTSUPP): // it does not know its holes
		return []span{{off, f.size}}, f.size, nil
	case err != nil:
		return nil, 0, err
	}
	end, err := f.Seek(start, unix.SEEK_HOLE)
	end = max(end, start+1) // the data may have gone meanwhile
	return []span{{start, end}}, end, err
}

func (f *file) zero(part span) error {
	// A device zeroes only whole sectors. Either mode fails unless it leaves zeros.
	whole := (part.end - part.start) / blockSize * blockSize
	for _, mode := range []uint32{unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE} {
		if whole > 0 && unix.Fallocate(int(f.Fd()), mode|unix.FALLOC_FL_KEEP_SIZE, part.start, whole) == nil {
			part.start += whole
			break
		}
	}
	return aligned.WriteZeros(f, part.start, part.end-part.start)
}
