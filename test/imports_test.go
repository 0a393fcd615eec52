package test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const modulePrefix = "github.com/thinbd/thinbd/"

// floors is the table in docs/architecture.md, from the top down. A package is
// on the floor of the folder that holds it. Outside its tests, it may
// import only from that floor and those below, and nothing that it must not know of.
var floors = []struct {
	folder    string
	ignorance []string // not even through another package
}{
	{"packaging", nil}, // its file stands in for a program's main.go
	{"cmd", nil},
	{"internal/daemon", []string{"github.com/spf13/cobra"}},
	{"internal/stream/image", []string{"volume", "nbd", "github.com/spf13/cobra"}},
	{"internal/attach", []string{"volume", "nbd", "github.com/spf13/cobra"}},
	{"internal/sim", []string{"volume", "nbd"}},
	{"nbd", []string{"volume", "internal/store", "mapping", "blockcache", "backing"}},
	{"volume", nil},
	{"internal/stream", []string{"mapping", "backing"}},
	{"internal/catalog", []string{"flusher", "resize"}},
	{"internal/store", []string{"flusher", "resize"}},
	{"mapping", nil},
	{"flusher", []string{"backing", "resize"}},
	{"resize", []string{"backing"}},
	{"blockcache", []string{"backing"}},
	{"backing", nil},
	{"internal/base", nil},
}

// testOnly holds the packages that no program may carry. They may import any other.
const testOnly = "internal/testing"

const maxInternalFolders = 8

func within(pkg, folder string) bool { return pkg == folder || strings.HasPrefix(pkg, folder+"/") }

// floorOf returns -1 for a package that is on no floor.
func floorOf(pkg string) int {
	for i, floor := range floors {
		if within(pkg, floor.folder) {
			return i
		}
	}
	return -1
}

type sourceFile struct {
	dir    string // from the top of the checkout
	syntax *ast.File
}

// productFiles parses all but the tests, under every build tag, which go list would not.
func productFiles(t *testing.T) (files []sourceFile) {
	t.Helper()
	must(t, filepath.WalkDir("..", func(path string, entry fs.DirEntry, err error) error {
		path = strings.TrimPrefix(path, "../")
		switch {
		case err != nil:
			return err
		case path == ".git" && entry.IsDir(), path == "bench", entry.Name() == "testdata": // bench is another module
			return fs.SkipDir
		case !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go"):
			return nil
		}
		syntax, err := parser.ParseFile(token.NewFileSet(), "../"+path, nil, parser.SkipObjectResolution)
		files = append(files, sourceFile{filepath.Dir(path), syntax})
		return err
	}))
	return files
}

// importsByPackage names this module's packages by their folders.
func importsByPackage(t *testing.T) map[string][]string {
	t.Helper()
	imports := map[string][]string{}
	for _, file := range productFiles(t) {
		for _, spec := range file.syntax.Imports {
			imports[file.dir] = append(imports[file.dir], strings.TrimPrefix(strings.Trim(spec.Path.Value, `"`), modulePrefix))
		}
	}
	return imports
}

// reach adds to seen all that pkg imports, directly or through this module.
func reach(imports map[string][]string, pkg string, seen map[string]bool) map[string]bool {
	for _, name := range imports[pkg] {
		if !seen[name] {
			seen[name] = true
			reach(imports, name, seen)
		}
	}
	return seen
}

func TestImportsPointDown(t *testing.T) {
	imports := importsByPackage(t)
	for pkg := range imports {
		own := floorOf(pkg)
		if own < 0 {
			if !within(pkg, testOnly) {
				t.Errorf("%s is on no floor", pkg)
			}
			continue
		}
		for name := range reach(imports, pkg, map[string]bool{}) {
			unknown := slices.ContainsFunc(floors[own].ignorance, func(folder string) bool { return within(name, folder) })
			if floor := floorOf(name); unknown || floor >= 0 && floor < own || within(name, testOnly) {
				t.Errorf("%s must not depend on %s", pkg, name)
			}
		}
	}
	if folders, err := os.ReadDir("../internal"); err != nil || len(folders) > maxInternalFolders {
		t.Errorf("internal/ has %d folders, and room for %d (%v)", len(folders), maxInternalFolders, err)
	}
}
