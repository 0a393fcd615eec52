package daemon

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/thinbd/thinbd/internal/daemon/config"
)

// Patterns choose disks and snapshots by name, as a shell chooses files. With no
// pattern, every name is chosen. It is the value of a flag that may be repeated.
type Patterns []string

// notInPattern finds a character that neither a name nor a wildcard has.
var notInPattern = regexp.MustCompile(`[^A-Za-z0-9._:@*?\[\]^-]`)

// Set adds patterns, which commas separate.
func (p *Patterns) Set(text string) error {
	for pattern := range strings.SplitSeq(text, ",") {
		if pattern == "" {
			return errors.New("a pattern is empty; give names, in which * stands for any text, as in 'vm-*,base@v1'")
		}
		if stray := notInPattern.FindString(pattern); stray != "" {
			return fmt.Errorf("the pattern %q has %q, which no name has; the wildcards are *, ?, [a-z] and [^a-z]", pattern, stray)
		}
		if _, err := path.Match(pattern, ""); err != nil {
			return fmt.Errorf("the pattern %q has a [ that does not start a set such as [a-z] or [^0-9]", pattern)
		}
		*p = append(*p, pattern)
	}
	return nil
}

func (p *Patterns) String() string { return strings.Join(*p, ",") }

// Type names the flag's value in help, and lets the configuration file give an array.
func (*Patterns) Type() string { return config.ListType }

func (p Patterns) match(name string) bool {
	return len(p) == 0 || slices.ContainsFunc(p, func(pattern string) bool {
		matched, _ := path.Match(pattern, name) // a bad pattern matches nothing
		return matched
	})
}
