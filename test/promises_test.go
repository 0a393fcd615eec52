package test

import (
	"bufio"
	"fmt"
	"go/ast"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// promisedFile has a line for each Go name, flag and JSON field of a release.
const promisedFile = "testdata/promised.txt"

// TestReleasedNamesStay fails on a name that has gone or changed, and on a new
// one until it is listed, so that nothing is promised by accident. The metrics
// have their list in internal/daemon/metrics, and each route has a test.
func TestReleasedNamesStay(t *testing.T) {
	text, err := os.ReadFile(promisedFile)
	must(t, err)
	promised := strings.Split(strings.TrimSpace(string(text)), "\n")
	present := slices.Concat(goNames(t), flagNames(t, thinbdPath(t), "thinbd"), flagNames(t, simPath(t), "thinbd-sim"), jsonFields(t))
	for _, name := range promised {
		if !slices.Contains(present, name) {
			t.Errorf("programs rely on this, and it has gone or changed:\n%s", name)
		}
	}
	for _, name := range present {
		if !slices.Contains(promised, name) {
			t.Errorf("to promise this for good, add it to %s:\n%s", promisedFile, name)
		}
	}
}

// goNames describes what the public packages export, from the compiler's own record.
func goNames(t *testing.T) (names []string) {
	exports := map[string]string{}
	for line := range strings.Lines(run(t, "go", "list", "-C", checkoutPath(t, "."), "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "./cmd/thinbd")) {
		pkg, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[pkg] = file
	}
	load := importer.ForCompiler(token.NewFileSet(), "gc", func(pkg string) (io.ReadCloser, error) { return os.Open(exports[pkg]) })
	for _, floor := range floors {
		name := floor.folder
		if name == "cmd" || name == "packaging" || within(name, "internal") {
			continue
		}
		pkg, err := load.Import(modulePrefix + name)
		must(t, err)
		for _, id := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(id); object.Exported() {
				names = append(names, describe("go "+name+"."+id, object)...)
			}
		}
	}
	return names
}

func describe(name string, object types.Object) []string {
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("%s %s = %s", name, typeText(object.Type()), object.Val())}
	case *types.TypeName:
		return describeType(name, object.Type())
	}
	return []string{name + " " + typeText(object.Type())}
}

func describeType(name string, t types.Type) (names []string) {
	members := func(member types.Object) {
		if member.Exported() {
			names = append(names, describe(name+"."+member.Name(), member)...)
		}
	}
	switch u := t.Underlying().(type) {
	case *types.Interface: // one line, since a new method breaks its implementations
		for method := range u.Methods() {
			names = append(names, method.Name()+strings.TrimPrefix(typeText(method.Type()), "func"))
		}
		return []string{name + " interface{" + strings.Join(names, "; ") + "}"}
	case *types.Struct:
		names = []string{name + " struct"}
		for field := range u.Fields() {
			members(field)
		}
	default:
		names = []string{name + " " + typeText(u)}
	}
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		members(method.Obj())
	}
	return names
}

// typeText leaves out the names of a function's parameters, on which no program relies.
func typeText(t types.Type) string {
	if signature, ok := t.(*types.Signature); ok {
		unnamed := func(tuple *types.Tuple) *types.Tuple {
			var all []*types.Var
			for v := range tuple.Variables() {
				all = append(all, types.NewParam(token.NoPos, nil, "", v.Type()))
			}
			return types.NewTuple(all...)
		}
		t = types.NewSignatureType(nil, nil, nil, unnamed(signature.Params()), unnamed(signature.Results()), signature.Variadic())
	}
	return types.TypeString(t, (*types.Package).Name)
}

var (
	helpFlag    = regexp.MustCompile(`^  (?:-\w,|   ) (--[\w-]+)`)
	helpCommand = regexp.MustCompile(`^  ([a-z]+) +[A-Z][a-z]`)
)

// listsCommands reports whether a heading of help is one of those above commands.
func listsCommands(heading string) bool {
	return strings.HasSuffix(heading, ":") && !slices.Contains([]string{"Usage:", "Examples:", "Flags:"}, heading)
}

// flagNames lists the flags in a command's help, and in those of its subcommands.
func flagNames(t *testing.T, program string, words ...string) (names []string) {
	var section string
	for lines := bufio.NewScanner(strings.NewReader(run(t, program, slices.Concat(words[1:], []string{"--help"})...))); lines.Scan(); {
		line := lines.Text()
		if !strings.HasPrefix(line, " ") {
			section = line
		}
		if m := helpFlag.FindStringSubmatch(line); m != nil && section == "Flags:" {
			names = append(names, "flag "+strings.Join(words, " ")+" "+m[1])
		}
		if m := helpCommand.FindStringSubmatch(line); m != nil && listsCommands(section) && m[1] != "completion" {
			names = append(names, flagNames(t, program, slices.Concat(words, m[1:])...)...)
		}
	}
	return names
}

// jsonFields lists each field that has a JSON name, under the type that it is in.
func jsonFields(t *testing.T) (names []string) {
	for _, file := range productFiles(t) {
		var owner string
		pkg := path.Base(file.dir) // so that a package can move
		if top, _, nested := strings.Cut(file.dir, "/"); nested {
			pkg = top + "/" + pkg
		}
		ast.Inspect(file.syntax, func(node ast.Node) bool {
			switch node := node.(type) {
			case *ast.TypeSpec:
				owner = node.Name.Name
			case *ast.Field:
				if node.Tag != nil {
					name := reflect.StructTag(strings.Trim(node.Tag.Value, "`")).Get("json")
					names = append(names, fmt.Sprintf("json %s.%s %s %s", pkg, owner, name, types.ExprString(node.Type)))
				}
			}
			return true
		})
	}
	return names
}
