package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/setting"
	"github.com/thinbd/thinbd/internal/daemon/shell"
)

// usagef returns the error of a command line that is wrong whatever the state of the machine.
func usagef(format string, args ...any) error { return setting.Invalid(fmt.Errorf(format, args...)) }

func isUsage(err error) bool {
	about, ok := errors.AsType[*setting.Error](err)
	return ok && about.Invalid
}

// showFormOnError has a command that refuses its arguments say which it takes.
func showFormOnError(cmd *cobra.Command) {
	check := cmd.Args
	if cmd.HasSubCommands() || check == nil {
		return
	}
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if err := check(cmd, args); err != nil {
			return fmt.Errorf("%w; the form is `%s %s`", err, cmd.Parent().CommandPath(), cmd.Use)
		}
		return nil
	}
}

// oneFile accepts the arguments of a command that takes just FILE.
func oneFile(_ *cobra.Command, args []string) error {
	switch {
	case len(args) == 0 || args[0] == "":
		return errors.New("FILE is missing: name the volume's file or block device")
	case len(args) > 1:
		return fmt.Errorf("unexpected argument %q after FILE", args[1])
	}
	return nil
}

// fileAndSize accepts FILE SIZE. The hint says what to give as SIZE.
func fileAndSize(hint string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) == 1:
			return errors.New("SIZE is missing: " + hint)
		case len(args) > 2:
			return fmt.Errorf("unexpected argument %q after SIZE", args[2])
		}
		return oneFile(cmd, args[:min(len(args), 1)])
	}
}

// operand is an argument after FILE. If its name ends in "...", it may be repeated.
type operand struct{ name, hint string }

// takeFileAnd accepts FILE, followed by the operands.
func (c *serverChoice) takeFileAnd(operands ...operand) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 || args[0] == "" {
			return oneFile(cmd, nil)
		}
		c.file = args[0]
		given, last, repeats := len(args)-1, "FILE", false
		for i, o := range operands {
			if last, repeats = strings.CutSuffix(o.name, "..."); i >= given {
				return fmt.Errorf("%s is missing: %s", last, o.hint)
			}
		}
		if given > len(operands) && !repeats {
			return fmt.Errorf("unexpected argument %q after %s", args[1+len(operands)], last)
		}
		return nil
	}
}

// redirecting is takeFileAnd for a command whose stream has no operand. The hint
// says how to give it a file.
func (c *serverChoice) redirecting(hint string, o operand) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		err := c.takeFileAnd(o)(cmd, args)
		if err != nil && len(args) == 3 && args[0] != "" {
			return fmt.Errorf("%w: %s %s", err, hint, shell.Quote(args[2]))
		}
		return err
	}
}

// knownCommand refuses a word that named no subcommand. Cobra's own refusal
// takes several lines.
func knownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	cmd.SuggestionsMinimumDistance = 2
	if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
		// Another program's word, or one that was cut short, is likelier than one that was misspelt.
		best := max(0, slices.IndexFunc(similar, func(name string) bool {
			meant, _, _ := cmd.Find([]string{name})
			return strings.HasPrefix(name, args[0]) || slices.Contains(meant.SuggestFor, args[0])
		}))
		return fmt.Errorf("unknown command %q; did you mean %q?", args[0], similar[best])
	}
	return fmt.Errorf("unknown command %q", args[0])
}

func showHelp(cmd *cobra.Command, _ []string) error { return cmd.Help() }
