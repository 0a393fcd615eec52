package test

import (
	"crypto/sha256"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// newPath returns the path of a file that does not exist yet.
func newPath(t *testing.T) string {
	t.Helper()
	return filepath.Join(t.TempDir(), "disk.img")
}

// sparseImage makes a raw image with length random bytes, always the same, at
// each multiple of stride, and holes between them.
func sparseImage(t *testing.T, size, length, stride int64) string {
	t.Helper()
	f, err := os.Create(newPath(t))
	must(t, err)
	defer f.Close()
	must(t, f.Truncate(size))
	random, data := rand.NewChaCha8([32]byte{}), make([]byte, length)
	for offset := int64(0); offset+length <= size; offset += stride {
		_, _ = random.Read(data) // never fails
		_, err := f.WriteAt(data, offset)
		must(t, err)
	}
	return f.Name()
}

func stat(t *testing.T, path string) os.FileInfo {
	t.Helper()
	info, err := os.Stat(path)
	must(t, err)
	return info
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

// hostBytes returns the space that a file takes, as du counts it.
func hostBytes(t *testing.T, path string) int64 {
	t.Helper()
	return stat(t, path).Sys().(*syscall.Stat_t).Blocks * 512
}

func checksum(t *testing.T, path string) [sha256.Size]byte {
	t.Helper()
	f, err := os.Open(path)
	must(t, err)
	defer f.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, f)
	must(t, err)
	return [sha256.Size]byte(hash.Sum(nil))
}

// editBlocks lets edit change each block of a file in place.
func editBlocks(t *testing.T, path string, edit func(block []byte)) {
	t.Helper()
	data := []byte(readFile(t, path))
	for rest := data; int64(len(rest)) >= blockSize; rest = rest[blockSize:] {
		edit(rest[:blockSize])
	}
	must(t, os.WriteFile(path, data, 0o600))
}

// loopDevice returns a block device of zeros.
func loopDevice(t *testing.T, size int64) string {
	t.Helper()
	return loopDeviceOn(t, newPath(t), size)
}

// loopDeviceOn keeps the device in a new file at the given path.
func loopDeviceOn(t *testing.T, file string, size int64) string {
	t.Helper()
	must(t, os.WriteFile(file, nil, 0o600))
	must(t, os.Truncate(file, size))
	return attachLoop(t, file)
}

func needLoopDevices(t *testing.T) {
	t.Helper()
	if err := unix.Access("/dev/loop-control", unix.W_OK); err != nil {
		t.Skipf("cannot set up a loop device, which takes root: %v", err)
	}
}

// attachLoop returns a new block device on a file that exists.
func attachLoop(t *testing.T, file string, flags ...string) string {
	t.Helper()
	needLoopDevices(t)
	device := strings.TrimSpace(run(t, "losetup", append(flags, "--find", "--show", file)...))
	t.Cleanup(func() {
		if out, err := exec.Command("losetup", "--detach", device).CombinedOutput(); err != nil {
			t.Errorf("detaching %s: %v\n%s", device, err, out)
		}
	})
	return device
}

func assertEmpty(t *testing.T, dir string) {
	t.Helper()
	if files, err := os.ReadDir(dir); err != nil || len(files) > 0 {
		t.Errorf("%s should be empty, and holds %v (%v)", dir, files, err)
	}
}

// checkoutPath returns the absolute path of a file in the checkout. It looks at the
// file, so that go test reuses no result after a change to one that only a child reads.
func checkoutPath(t *testing.T, name string) string {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("..", name))
	must(t, err)
	stat(t, path)
	return path
}

// shortPath is newPath, with room for ".ctl" in the path of a socket.
func shortPath(t *testing.T) string {
	t.Helper()
	dir, err := filepath.EvalSymlinks(filepath.Dir(socketPath(t)))
	must(t, err)
	return filepath.Join(dir, "disk.img")
}

func waitForFile(t *testing.T, path string) {
	t.Helper()
	waitFor(t, path+" to appear", func() bool {
		_, err := os.Stat(path)
		return err == nil
	})
}
