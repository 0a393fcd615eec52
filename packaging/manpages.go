//go:build manpages

// This file takes the place of a program's main.go, so that it writes the man
// pages and shell completions of its own commands. scripts/release builds it
// so, which keeps the generator out of the programs that ship.
//
// The arguments are a folder, which is laid out as /usr/share is, and a version.
package main

import (
	"errors"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"
)

func main() {
	root := newRootCommand()
	root.DisableAutoGenTag = true
	toMarkdown(root)
	path := func(folder, file string) string {
		folder = filepath.Join(os.Args[1], folder)
		_ = os.MkdirAll(folder, 0o755) // if this fails, so does writing the file
		return filepath.Join(folder, file)
	}
	if err := errors.Join(
		doc.GenManTree(root, &doc.GenManHeader{Source: "thinbd " + os.Args[2], Manual: "thinbd manual"}, path("man/man1", "")),
		root.GenBashCompletionFileV2(path("bash-completion/completions", root.Name()), true),
		root.GenZshCompletionFile(path("zsh/vendor-completions", "_"+root.Name())),
		root.GenFishCompletionFile(path("fish/vendor_completions.d", root.Name()+".fish"), true),
	); err != nil {
		log.Fatal(err)
	}
}

var indent = regexp.MustCompile(`(?m)^  `)

// toMarkdown rewrites the texts of cmd and the commands below it for package
// doc, which reads them as Markdown and shows each flag as --name=default.
func toMarkdown(cmd *cobra.Command) {
	cmd.Hidden = cmd.Name() == "completion" // cobra's own
	cmd.Long = indent.ReplaceAllString(cmd.Long, "    ")
	cmd.Example = indent.ReplaceAllString(cmd.Example, "")
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(flag)
		if !slices.Contains([]string{"", "0", "false", "[]"}, flag.DefValue) {
			usage += " (default " + strings.ReplaceAll(strings.Trim(flag.DefValue, "[]"), ",", ", ") + ")"
		}
		flag.Usage = "\n> " + usage // a quotation is indented below the flag
		if value != "" {
			flag.DefValue = value
		}
	})
	for _, below := range cmd.Commands() {
		toMarkdown(below)
	}
}
