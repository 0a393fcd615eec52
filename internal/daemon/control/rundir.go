package control

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

const (
	systemRuntimeDir   = "/run/thinbd"
	runtimeDirVariable = "THINBD_RUNTIME_DIR"
)

// runtimeDirs lists the folders for sockets that cannot be beside their
// volumes, best first. Clients look in all of them, since a service and a
// login shell have different environments.
func runtimeDirs() []string {
	if dir := os.Getenv(runtimeDirVariable); dir != "" {
		return []string{Resolve(dir)}
	}
	user := os.Getenv("XDG_RUNTIME_DIR")
	if !filepath.IsAbs(user) {
		user = fmt.Sprint("/run/user/", os.Geteuid())
	}
	return []string{systemRuntimeDir, filepath.Join(user, "thinbd"), fmt.Sprint("/tmp/thinbd-", os.Geteuid())}
}

func existingRuntimeDirs() []string {
	return slices.DeleteFunc(runtimeDirs(), func(dir string) bool { return checkPrivate(dir) != nil })
}

// makeRuntimeDir returns the best runtime folder that this process can use.
func makeRuntimeDir() (string, error) {
	var err error
	for _, dir := range runtimeDirs() {
		if err = makePrivate(dir); err == nil {
			return dir, nil
		}
		err = fmt.Errorf("%s: %w", dir, err)
	}
	return "", err
}

func makePrivate(dir string) error {
	if err := unix.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := checkPrivate(dir); err != nil {
		return err
	}
	return unix.Access(dir, unix.W_OK)
}

// checkPrivate refuses a folder in which another user could put a socket. The
// system's folder may belong to a service's user, as only root can make it.
func checkPrivate(dir string) error {
	var stat unix.Stat_t
	if err := unix.Lstat(dir, &stat); err != nil {
		return err
	}
	switch {
	case stat.Mode&unix.S_IFMT != unix.S_IFDIR:
		return unix.ENOTDIR
	case stat.Mode&0o022 != 0, int(stat.Uid) != os.Geteuid() && dir != systemRuntimeDir:
		return errors.New("another user can write to this runtime folder")
	}
	return nil
}
