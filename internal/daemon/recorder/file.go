package recorder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
)

// openFile creates a file at path, or opens the pipe or character device that is
// there. It opens nothing that holds data, and never waits.
func openFile(path string) (f *os.File, created bool, err error) {
	f, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if !errors.Is(err, fs.ErrExist) {
		return f, err == nil, err
	}
	exists := fmt.Errorf("%s exists, and a trace never replaces a file; remove it or choose another name", path)
	info, err := os.Stat(path)
	if err != nil || info.Mode()&(fs.ModeNamedPipe|fs.ModeCharDevice) == 0 {
		return nil, false, exists
	}
	f, err = os.OpenFile(path, os.O_WRONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	switch {
	case errors.Is(err, syscall.ENXIO) && info.Mode()&fs.ModeNamedPipe != 0:
		return nil, false, fmt.Errorf("%s is a pipe that nothing reads; start its reader first", path)
	case err != nil:
		return nil, false, err
	}
	if opened, err := f.Stat(); err != nil || !os.SameFile(info, opened) {
		return nil, false, errors.Join(exists, f.Close())
	}
	return f, false, nil
}
