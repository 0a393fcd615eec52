package volume

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/store"
)

const bootIDPath = "/proc/sys/kernel/random/boot_id"

var errNoSharedDir = errors.New("there is no folder for shared memory")

// sharedFile is the memory in which a volume's file or device keeps its unflushed map changes.
type sharedFile struct {
	path string
	file os.FileInfo // nil unless it has been mapped
	mem  []byte      // nil unless it is mapped
}

// siteOf describes the volume at path, which the caller has locked.
func (f *sharedFile) siteOf(path string, opts Options) store.Site {
	name, born, err := nameOf(path)
	boot, bootErr := os.ReadFile(bootIDPath)
	if err = cmp.Or(err, bootErr); opts.SharedDir == "" {
		err = errNoSharedDir
	}
	f.path = filepath.Join(opts.SharedDir, name+".tail")
	site := store.Site{Identity: fmt.Sprint(name, born, string(boot)), Map: f.open}
	if err != nil {
		site.Map = func(int) ([]byte, error) { return nil, err }
	} else if opts.ReadOnly {
		site.Map = f.read
	}
	return site
}

// nameOf names a file or device, whatever path leads to it. The time of a file's
// birth, where the host keeps that, tells it from a later one with the same inode.
func nameOf(path string) (name string, born unix.StatxTimestamp, err error) {
	var stat unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_TYPE|unix.STATX_INO|unix.STATX_BTIME, &stat); err != nil {
		return "", born, os.NewSyscallError("statx", err)
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		return fmt.Sprintf("device-%d", unix.Mkdev(stat.Rdev_major, stat.Rdev_minor)), born, nil
	}
	return fmt.Sprintf("file-%d-%d", unix.Mkdev(stat.Dev_major, stat.Dev_minor), stat.Ino), stat.Btime, nil
}

// read returns a copy, since a read-only volume leaves no trace.
func (f *sharedFile) read(size int) ([]byte, error) {
	file, err := os.OpenFile(f.path, os.O_RDONLY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	mem := make([]byte, size)
	if _, err := file.ReadAt(mem, 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return mem, nil
}

func (f *sharedFile) open(size int) ([]byte, error) {
	file, err := os.OpenFile(f.path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	// A command that root runs must not shut out a service's user, whose folder it is.
	var dir unix.Stat_t
	if os.Geteuid() == 0 && unix.Stat(filepath.Dir(f.path), &dir) == nil {
		_ = file.Chown(int(dir.Uid), int(dir.Gid)) // if this fails, that service reports itself unprotected
	}
	// If the file had a hole and its file system filled up, a write to the memory would raise SIGBUS.
	if err = unix.Fallocate(int(file.Fd()), 0, 0, int64(size)); err == nil {
		f.mem, err = unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: set aside %d bytes: %w", f.path, size, err)
	}
	f.file, err = file.Stat()
	return f.mem, err
}

// lost returns why the next process would not find the memory that this one has, or nil.
func (f *sharedFile) lost() error {
	if f.file == nil {
		return nil
	}
	if now, err := os.Stat(f.path); err != nil || !os.SameFile(now, f.file) {
		return fmt.Errorf("%s has been removed", f.path)
	}
	return nil
}

// close comes before the volume is unlocked. One that was closed cleanly needs
// to remember only which incarnation it is.
func (f *sharedFile) close(clean bool) error {
	if f.mem == nil {
		return nil
	}
	err := unix.Munmap(f.mem)
	if f.mem = nil; clean {
		_ = os.Truncate(f.path, store.TailHeadSize) // it only saves memory
	}
	return err
}
