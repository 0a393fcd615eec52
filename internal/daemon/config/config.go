// Package config sets command-line flags from a TOML file whose keys are named
// as the flags are.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/thinbd/thinbd/internal/base/smallfile"
	"github.com/thinbd/thinbd/internal/daemon/setting"
)

// maxSize is far above any configuration, and below any volume.
const maxSize = 1 << 20

// maxShown is how much of a key or a value goes into an error. No flag's name is as long.
const maxShown = 100

// ListType is the type of a flag whose value is a list with commas. Its key may
// also be an array.
const ListType = "LIST"

// File remembers which line set which flag. The zero value has set none.
type File struct {
	path  string
	lines map[setting.Name]int
}

// Load sets each flag that the file at path has a key for, unless it has been
// set already. The flags named in paths hold paths, and a relative one is
// taken from the file's folder. The error for a mistake starts with its line.
func Load(path string, flags *pflag.FlagSet, paths []string) (File, error) {
	text, err := read(path)
	if err != nil {
		return File{}, fmt.Errorf("cannot read --config: %w", err)
	}

	// Decoding would lose the lines, which only the parser knows.
	f := File{path: path, lines: make(map[setting.Name]int)}
	var parser unstable.Parser
	parser.Reset(text)
	for parser.NextExpression() {
		entry := parser.Expression()
		key, where := keyOf(entry)
		line := func() int { return parser.Shape(where).Start.Line } // it counts from the top each time
		flag := flags.Lookup(key)
		switch {
		case entry.Kind != unstable.KeyValue:
			err = fmt.Errorf("there are no tables; remove [%s]", key)
		case flag == nil:
			err = unknownKey(key, flags)
		case flag.Changed:
			_, err = flagText(flag, entry.Value())
		default:
			err = f.set(flag, entry.Value(), slices.Contains(paths, key))
			f.lines[setting.Name(key)] = line()
		}
		if err != nil {
			return File{}, atLine(path, line(), err)
		}
	}

	// This comes last, since its time grows with the square of the number of different keys.
	if err := checkSyntax(path, text); err != nil {
		return File{}, err
	}
	return f, parser.Error()
}

// Locate adds a line to an error that wraps a [*setting.Error]: that of the
// first of its settings which the file has set.
func (f File) Locate(err error) error {
	if about, ok := errors.AsType[*setting.Error](err); ok {
		for _, name := range about.Names {
			if line, ok := f.lines[name]; ok {
				return atLine(f.path, line, err)
			}
		}
	}
	return err
}

func atLine(path string, line int, err error) error { return fmt.Errorf("%s:%d: %w", path, line, err) }

// read returns a file's text in UTF-8, without a byte-order mark.
func read(path string) ([]byte, error) {
	text, err := smallfile.Read(path, maxSize)
	if err != nil {
		return nil, err
	}
	text, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), text)
	return text, err
}

func checkSyntax(path string, text []byte) error {
	err := toml.Unmarshal(text, new(map[string]any))
	syntax, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return err
	}
	line, column := syntax.Position()
	text = slices.Collect(bytes.Lines(append(text, ' ')))[line-1] // the space gives the end a line
	cause, hint := strings.TrimPrefix(syntax.Error(), "toml: "), `write each key once, in UTF-8, and text in quotes, as in cache = "64M"`
	// The parser names a character by its first byte.
	switch r, size := utf8.DecodeRune(text[column-1:]); {
	case bytes.ContainsRune(bytes.TrimSuffix(text, []byte("\r\n")), '\r'):
		cause, hint = "a carriage return has no line feed after it", "save the file with Unix (LF) or Windows (CRLF) line endings"
	case r == '\u00a0' || r == '\u202f':
		cause, hint = fmt.Sprintf("unexpected no-break space (%U) in column %d", r, column), "replace it with a plain space"
	case size > 1:
		cause = fmt.Sprintf("unexpected character %#U", r)
	}
	return atLine(path, line, fmt.Errorf("%s; %s", cause, hint))
}

func keyOf(entry *unstable.Node) (key string, where unstable.Range) {
	var parts []string
	for part := entry.Key(); part.Next(); {
		parts, where = append(parts, string(part.Node().Data)), part.Node().Raw
	}
	return fmt.Sprintf("%.*s", maxShown, strings.Join(parts, ".")), where
}

func unknownKey(key string, flags *pflag.FlagSet) error {
	plain := strings.Trim(strings.NewReplacer("_", "-", ".", "-").Replace(strings.ToLower(key)), "- ")
	similar, least := "", min(len(plain)/4, 2)+1 // a short word is close to too many
	flags.VisitAll(func(flag *pflag.Flag) {
		if edits := levenshtein.ComputeDistance(plain, flag.Name); edits < least {
			similar, least = flag.Name, edits
		}
	})
	if similar != "" {
		return fmt.Errorf("unknown key %q; did you mean %q?", key, similar)
	}
	return fmt.Errorf("unknown key %q; keys are named as the flags", key)
}

func (f File) set(flag *pflag.Flag, value *unstable.Node, isPath bool) error {
	text, err := flagText(flag, value)
	if err != nil {
		return err
	}
	if isPath && text == "" {
		return fmt.Errorf("%s needs a path", flag.Name)
	}
	if isPath && !filepath.IsAbs(text) {
		// filepath.Join would drop "link/..", which the kernel follows.
		dir, _ := filepath.Split(f.path)
		text = dir + text
	}
	if err := flag.Value.Set(text); err != nil {
		return fmt.Errorf("%s = %.*q: %w", flag.Name, maxShown, text, err)
	}
	flag.Changed = true
	return nil
}

// flagText returns value as a command line would have it, if it is of a type
// that suits flag.
func flagText(flag *pflag.Flag, value *unstable.Node) (string, error) {
	kinds, want := []unstable.Kind{unstable.String}, "text in quotes"
	switch flag.Value.Type() {
	case "bool":
		kinds, want = []unstable.Kind{unstable.Bool}, "true or false, without quotes"
	case "int":
		kinds, want = []unstable.Kind{unstable.Integer}, "a whole number, without quotes"
	case "duration":
		want = `a duration in quotes, as in "30s"`
		if string(value.Data) == "0" { // the one duration without a unit
			kinds = append(kinds, unstable.Integer)
		}
	case ListType:
		want = `text in quotes, or an array of such, as in ["a", "b"]`
		if items, ok := stringItems(value); ok {
			return strings.Join(items, ","), nil
		}
	case "SIZE":
		kinds, want = append(kinds, unstable.Integer), `a number of bytes or a size in quotes, as in "64M"`
	}
	if !slices.Contains(kinds, value.Kind) {
		return "", fmt.Errorf("%s must be %s", flag.Name, want)
	}
	if value.Kind != unstable.Integer {
		return string(value.Data), nil
	}
	n, err := strconv.ParseInt(string(value.Data), 0, 64)
	if err != nil {
		return "", fmt.Errorf("%s = %.*s: %w", flag.Name, maxShown, value.Data, errors.Unwrap(err))
	}
	return strconv.FormatInt(n, 10), nil
}

// stringItems reports whether value is an array of strings, and returns them.
func stringItems(value *unstable.Node) (items []string, ok bool) {
	if value.Kind != unstable.Array {
		return nil, false
	}
	for item := value.Children(); item.Next(); {
		if item.Node().Kind != unstable.String {
			return nil, false
		}
		items = append(items, string(item.Node().Data))
	}
	return items, true
}
