package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/shell"
	"github.com/thinbd/thinbd/volume"
)

func newAdviseCommand() *cobra.Command {
	var (
		server       serverChoice
		asJSON, data bool
	)
	cmd := &cobra.Command{
		Use:   "advise [FILE]",
		Short: "Show what size a running server's cache should be",
		Long: `Show the miss ratio that a running server's recent load would have with a cache from an eighth
to eight times the present size, or with one that just holds the whole map; then the smallest
size worth having, and the command that sets it. It changes nothing.

With --data it does the same for the data cache, from the blocks that clients read.

` + findingHelp,
		Example: `  thinbd cache advise
  thinbd cache advise disk.img --json
  thinbd cache advise disk.img --data`,
		Args: server.takeFile,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, _, err := server.connect(cmd.Context())
			if err != nil {
				return err
			}
			kind := chosenCache(data)
			a, err := kind.advise(client, cmd.Context())
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), a)
			}
			_, err = io.WriteString(cmd.OutOrStdout(), adviceScreen(a, kind, server))
			return err
		},
	}
	server.register(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().BoolVar(&data, "data", false, "advise on the data cache, not the map's")
	return cmd
}

func adviceScreen(a advice.Advice, kind cacheKind, server serverChoice) string {
	if !a.Ready {
		return fmt.Sprintf("The server has seen too little since it started, or its %s was resized, to advise on a cache of %s (%s of %s in all).\n"+
			"Ask again once its usual load has run for longer.\n", kind.name, bytesize.Format(a.SizeBytes), plural(int64(a.Accesses), kind.access), kind.of)
	}
	var b strings.Builder
	fmt.Fprintf(&b, "%-12s%s\n", "Cache", "Predicted miss ratio")
	allFits := false
	for _, p := range a.Curve {
		if allFits && p.SizeBytes != a.SizeBytes {
			continue // it would say the same again
		}
		var notes []string
		if p.SizeBytes == a.SizeBytes {
			notes = append(notes, "present")
		}
		if p.SizeBytes == a.RecommendedBytes {
			notes = append(notes, "recommended")
		}
		if !allFits && a.MapBytes > 0 && p.SizeBytes >= a.MapBytes { // an older server does not give the map's size
			allFits = true
			notes = append(notes, "holds "+kind.holds+" of "+bytesize.Format(a.MapBytes))
		}
		if !p.Settled && !allFits {
			notes = append(notes, "seen too little")
		}
		const scale = 1_000_000
		row := fmt.Sprintf("%-12s%s", bytesize.Format(p.SizeBytes), meter(int64(p.MissRatio*scale), scale, strings.Join(notes, ", ")))
		b.WriteString(strings.TrimRight(row, " ") + "\n")
	}

	fmt.Fprintf(&b, "\nThe smallest size worth having is %s", bytesize.Format(a.RecommendedBytes))
	if a.RecommendedBytes == a.SizeBytes {
		b.WriteString(", which the cache has.\n")
	} else {
		fmt.Fprintf(&b, ". To set it:\n  %s\n", resizeCommandLine(a.RecommendedBytes, kind, server))
	}
	if first := a.Curve[0].SizeBytes; first == a.RecommendedBytes && first > volume.MinCacheSize && first < a.SizeBytes {
		fmt.Fprintf(&b, "No size below %s was tried; the curve reaches lower once the cache has shrunk.\n", bytesize.Format(first))
	}
	switch last := a.Curve[len(a.Curve)-1]; {
	case last.MissRatio <= advice.Tolerance || !last.Settled:
	case last.SizeBytes == a.MaxBytes:
		b.WriteString("A larger cache may miss less, but needs a restart with a higher " + kind.limitFlag + ".\n")
	default:
		fmt.Fprintf(&b, "A cache above %s may miss less; the curve reaches further once the cache has grown.\n", bytesize.Format(last.SizeBytes))
	}
	return b.String()
}

// resizeCommandLine names the server as the user did. Size is a whole number of pages.
func resizeCommandLine(size int64, kind cacheKind, server serverChoice) string {
	number, units := size>>10, "KMGT"
	for ; number%1024 == 0 && len(units) > 1; units = units[1:] {
		number >>= 10
	}
	line := fmt.Sprintf("thinbd cache resize %d%c%s", number, units[0], kind.flag)
	if server.socket != "" {
		return line + " --control " + shell.Quote(string(server.socket))
	}
	if strings.HasPrefix(server.file, "-") {
		line += " --"
	}
	if server.file != "" {
		line += " " + shell.Quote(server.file)
	}
	return line
}
