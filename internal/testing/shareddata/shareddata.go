// Package shareddata gives tests the public traces of docs/traces.md, which are
// kept outside the repository. THINBD_TRACES names their folder.
package shareddata

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

const variable = "THINBD_TRACES"

// Path returns the absolute path of a file in the folder that THINBD_TRACES
// names, which must have it. Without that variable it looks in ../shared/traces,
// and skips the test if the file is not there. A relative folder counts from the
// top of the checkout, since each package's tests run in a folder of their own.
func Path(tb testing.TB, name string) string {
	tb.Helper()
	named, path := os.Getenv(variable), locate(tb, name)
	if _, err := os.Stat(path); named == "" && errors.Is(err, fs.ErrNotExist) {
		tb.Skipf("needs %s: set %s to the folder of the public traces (see docs/traces.md)", name, variable)
	} else if err != nil {
		tb.Fatalf("%s=%s: %v (see docs/traces.md)", variable, named, err)
	}
	return path
}

func locate(tb testing.TB, name string) string {
	path := filepath.Join(cmp.Or(os.Getenv(variable), "../shared/traces"), name)
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(moduleRoot(tb), path)
}

func moduleRoot(tb testing.TB) string {
	dir, err := os.Getwd()
	for ; err == nil && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	tb.Fatal(cmp.Or(err, errors.New("no go.mod above the working directory")))
	return ""
}
