package backing

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestOneWriterOrManyReaders(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, nil, 0o600))
	for _, first := range []bool{false, true} {
		held, err := OpenFile(path, FileOptions{ReadOnly: first})
		must(t, err)
		for _, second := range []bool{false, true} {
			f, err := OpenFile(path, FileOptions{ReadOnly: second})
			if err == nil {
				must(t, f.Close())
			}
			if errors.Is(err, ErrInUse) == (first && second) {
				t.Errorf("read-only %v, then %v: %v", first, second, err)
			}
		}
		must(t, held.Close())
	}
}

func TestAWriterRespectsFcntlLocks(t *testing.T) {
	other, err := os.Create(filepath.Join(t.TempDir(), "file"))
	must(t, err)
	defer other.Close()
	must(t, unix.FcntlFlock(other.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 100, Len: 1}))
	if _, err := OpenFile(other.Name(), FileOptions{}); !errors.Is(err, ErrInUse) {
		t.Errorf("opening a locked file: %v", err)
	}
}

func TestFcntlUsersAreKeptOut(t *testing.T) {
	other, err := os.Create(filepath.Join(t.TempDir(), "file"))
	must(t, err)
	defer other.Close()
	held, err := OpenFile(other.Name(), FileOptions{})
	must(t, err)
	defer held.Close()
	if err := unix.FcntlFlock(other.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 100, Len: 1}); !errors.Is(err, unix.EAGAIN) {
		t.Errorf("locking a byte of a writer's file: %v", err)
	}
}

func TestAFileRemovedBeforeItIsLockedIsRefused(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "file"))
	must(t, err)
	defer file.Close()
	must(t, os.Remove(file.Name()))
	f := &hostFile{file: file, fd: int(file.Fd()), path: file.Name()}
	if err := f.lock(false); err == nil || !strings.Contains(err.Error(), "removed") {
		t.Errorf("got %v", err)
	}
}

func TestCloseUnlocksWhileAChildHasTheDescriptor(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, nil, 0o600))
	first, err := OpenFile(path, FileOptions{})
	must(t, err)
	inherited, err := unix.Dup(first.(*hostFile).fd)
	must(t, err)
	defer unix.Close(inherited)
	must(t, first.Close())
	second, err := OpenFile(path, FileOptions{})
	must(t, err)
	must(t, second.Close())
}
