package control

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/thinbd/thinbd/internal/daemon/listen"
)

const (
	suffix = ".ctl"

	// maxReaders is how many read-only servers of one volume get a socket in
	// a runtime folder.
	maxReaders = 64
)

// beside returns FILE.ctl for a resolved path, if a socket belongs there.
func beside(file string) (path string, ok bool) {
	if info, err := os.Stat(file); err == nil && !info.Mode().IsRegular() {
		return "", false
	}
	return file + suffix, len(file+suffix) <= listen.MaxUnixPath
}

// runtimeStem starts the name of each socket that a resolved path has in a
// runtime folder: a little of its name for people, and a hash to be unique.
func runtimeStem(file string) string {
	name, hash := filepath.Base(file), sha256.Sum256([]byte(file))
	return fmt.Sprintf("%s-%x", strings.ToValidUTF8(name[:min(len(name), 20)], ""), hash[:6])
}

// TakenError is listen.ErrInUse, with the socket that another process listens on.
type TakenError struct{ Socket string }

func (e TakenError) Error() string { return fmt.Sprintf("%s: %v", e.Socket, e.Unwrap()) }
func (TakenError) Unwrap() error   { return listen.ErrInUse }

func listenAt(path string) (net.Listener, error) {
	l, err := listen.Unix(path)
	if errors.Is(err, listen.ErrInUse) {
		return nil, TakenError{path}
	}
	return l, err
}

// Listen opens the default control socket of the volume in file: FILE.ctl, or
// where that cannot be made, a socket in a runtime folder. If another server
// has that socket, a read-only server takes the next free one, and any other
// gets a TakenError.
func Listen(file string, readOnly bool) (net.Listener, error) {
	file = Resolve(file)
	if path, ok := beside(file); ok {
		l, err := listenAt(path)
		if err == nil || errors.Is(err, listen.ErrNotSocket) || errors.Is(err, listen.ErrInUse) && !readOnly {
			return l, err
		}
	}
	dir, err := makeRuntimeDir()
	if err != nil {
		return nil, err
	}
	stem := filepath.Join(dir, runtimeStem(file))
	l, err := listenAt(stem + suffix)
	for n := 2; n <= maxReaders && readOnly && errors.Is(err, listen.ErrInUse); n++ {
		l, err = listenAt(fmt.Sprintf("%s-%d%s", stem, n, suffix))
	}
	return l, err
}

// Find returns the sockets with a server behind them, of those that Listen
// could have opened for file.
func Find(file string) []string {
	file = Resolve(file)
	var paths []string
	if path, ok := beside(file); ok {
		paths = append(paths, path)
	}
	for _, dir := range existingRuntimeDirs() {
		paths = append(paths, socketsIn(dir, runtimeStem(file))...)
	}
	return live(paths, false)
}

// FindAll returns each *.ctl with a server behind it, in the working folder
// and the runtime folders. A server that has two is named once.
func FindAll() []string {
	paths := socketsIn(".", "")
	for _, dir := range existingRuntimeDirs() {
		paths = append(paths, socketsIn(dir, "")...)
	}
	return live(paths, true)
}

func socketsIn(dir, prefix string) []string {
	entries, _ := os.ReadDir(dir) // a folder that cannot be read has none to offer
	var paths []string
	for _, e := range entries {
		if e.Type() == os.ModeSocket && strings.HasPrefix(e.Name(), prefix) && strings.HasSuffix(e.Name(), suffix) {
			paths = append(paths, filepath.Join(dir, e.Name()))
		}
	}
	return paths
}

// live drops missing and stale sockets, and second names of the same one. It
// keeps a socket that may not be connected to, so that the user is told why.
func live(paths []string, onePerServer bool) []string {
	seen, servers := make(map[string]bool), make(map[int]bool)
	return slices.DeleteFunc(paths, func(path string) bool {
		resolved := Resolve(path)
		if seen[resolved] {
			return true
		}
		seen[resolved] = true
		pid, err := listen.Owner(path)
		repeated := onePerServer && pid != 0 && servers[pid]
		servers[pid] = true
		return repeated || nobodyListens(err)
	})
}
