package test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const modulePrefix = "github.com/thinbd/thinbd/"

// layers lists what each public package may import of this module, outside its
// tests. docs/architecture.md has the same order.
var layers = map[string][]string{
	"nbd":        {},
	"volume":     {"internal/mapping", "internal/store", "flusher", "resize", "blockcache", "backing", "internal/base/aligned"},
	"flusher":    {"blockcache"},
	"resize":     {"blockcache"},
	"blockcache": {"internal/base/aligned", "internal/base/breakpoint", "internal/base/reserved"},
	"backing":    {"internal/base/aligned"},

	// These lie beneath a public package, and must not lead back up.
	"internal/mapping":         {"blockcache", "internal/store", "backing"},
	"internal/store":           {"backing", "internal/base/aligned"},
	"internal/base/aligned":    {},
	"internal/base/breakpoint": {},
	"internal/base/reserved":   {"internal/base/aligned"},
}

// testOnly are the packages that no program may carry.
var testOnly = []string{"internal/testing/hollow", "internal/testing/race", "internal/testing/seed", "internal/testing/shareddata", "internal/testing/simdisk"}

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

// importsByPackage also tells which packages are programs.
func importsByPackage(t *testing.T) (imports map[string][]string, isProgram map[string]bool) {
	t.Helper()
	imports, isProgram = map[string][]string{}, map[string]bool{}
	for _, file := range productFiles(t) {
		own := imports[file.dir]
		for _, spec := range file.syntax.Imports {
			if name, ok := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), modulePrefix); ok && !slices.Contains(own, name) {
				own = append(own, name)
			}
		}
		imports[file.dir], isProgram[file.dir] = own, file.syntax.Name.Name == "main"
	}
	return imports, isProgram
}

func TestImportsPointDown(t *testing.T) {
	imports, isProgram := importsByPackage(t)
	for pkg := range layers {
		if _, ok := imports[pkg]; !ok {
			t.Errorf("%s is among the layers, and is not a package", pkg)
		}
	}
	for pkg, names := range imports {
		allowed, layered := layers[pkg]
		if !layered && !isProgram[pkg] && !strings.HasPrefix(pkg, "internal/") {
			t.Errorf("%s is public, and has no place among the layers", pkg)
		}
		for _, name := range names {
			if layered && !slices.Contains(allowed, name) || slices.Contains(testOnly, name) {
				t.Errorf("%s must not import %s", pkg, name)
			}
		}
	}
}
