package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
	"github.com/thinbd/thinbd/volume"
)

// checkJSON is the output of "check --json". Scripts rely on its field names.
type checkJSON struct {
	Damaged         bool          `json:"damaged"`
	MappedBytes     int64         `json:"mapped_bytes"`
	Extents         int64         `json:"extents"`
	TreePages       int64         `json:"tree_pages"`
	LeakedBytes     int64         `json:"leaked_bytes"`
	Problems        []problemJSON `json:"problems"`
	OmittedProblems int64         `json:"omitted_problems"`
	Notes           []string      `json:"notes"`
	Disks           int           `json:"disks"`
	Snapshots       int           `json:"snapshots"`
	DataBytes       int64         `json:"data_bytes"`
	AllTreePages    int64         `json:"all_tree_pages"`
	Affected        []string      `json:"affected"`
}

type problemJSON struct {
	Kind        string `json:"kind"`
	Disk        string `json:"disk"`
	OffsetBytes int64  `json:"offset_bytes"`
	LengthBytes int64  `json:"length_bytes"`
	Detail      string `json:"detail"`
}

func newCheckCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check FILE",
		Short: "Look for damage in a volume's metadata",
		Long: `Look for damage in the metadata of a volume that is not being served writable. It never writes.
It covers every disk and snapshot, and names those that the damage affects.

The exit status is 1 if there is damage. A leak wastes space but harms no data, and leaves it 0.

To save the rest of a disk, here "default", serve the damaged volume with --read-only, cover the lost ranges
with zeros in an overlay, and copy that:

  qemu-img create -f qcow2 -o cluster_size=128k,extended_l2=on -F raw -b nbd://127.0.0.1:10809/default overlay.qcow2
  thinbd check disk.img --json | jq -r '.problems[] | select(.disk == "default" and .length_bytes > 0) |
    "write -z -n \(.offset_bytes) \(.length_bytes)"' | qemu-io overlay.qcow2
  qemu-img convert -O raw overlay.qcow2 rescued.raw`,
		Example: `  thinbd check disk.img
  thinbd check disk.img --json`,
		Args: oneFile,
		RunE: func(cmd *cobra.Command, args []string) error {
			return check(cmd, args[0], asJSON)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func check(cmd *cobra.Command, path string, asJSON bool) error {
	progress, erase := checkProgress(cmd.ErrOrStderr())
	report, err := volume.Check(cmd.Context(), path, volume.CheckOptions{Progress: progress})
	erase()
	var verdict error
	switch {
	case errors.Is(err, backing.ErrDamaged):
		// A volume too damaged to open is a finding too, and scripts expect a report.
		detail := strings.TrimPrefix(err.Error(), path+": ") + "; the whole volume is affected"
		report = volume.Report{Problems: []volume.Problem{{Detail: detail}}}
		verdict = fmt.Errorf("%s is too damaged to open; restore it from a backup", path)
	case err != nil:
		return volumefile.WithRemedy(path, err)
	case slices.ContainsFunc(report.Problems, hasRange):
		verdict = fmt.Errorf("%s is damaged; %s", path, volumefile.SalvageRemedy)
		if n := len(report.Affected); n > 0 && n < report.Disks+report.Snapshots {
			verdict = fmt.Errorf("%s is damaged in %s; %s, or delete what is affected", path, someOf(report.Affected), volumefile.SalvageRemedy)
		}
	case report.Damaged():
		verdict = fmt.Errorf("%s is damaged; if `thinbd serve` refuses it, %s", path, volumefile.SalvageRemedy)
	}

	if asJSON {
		err = printJSON(cmd.OutOrStdout(), newCheckJSON(report))
	} else {
		err = printReport(cmd.OutOrStdout(), path, report)
	}
	return errors.Join(err, verdict)
}

func hasRange(p volume.Problem) bool { return p.Length > 0 }

// checkProgress returns functions that draw and erase a percentage, if w is a
// terminal.
func checkProgress(w io.Writer) (draw func(done, total int64), erase func()) {
	if !isTerminal(w) {
		return nil, func() {}
	}
	shown := int64(-1)
	draw = func(done, total int64) {
		if percent := 100 * done / max(total, 1); percent != shown {
			shown = percent
			fmt.Fprintf(w, "\rChecking: %d%%", percent)
		}
	}
	draw(0, 1) // the log is replayed before the first page is counted
	return draw, func() { fmt.Fprint(w, eraseLine) }
}

func problemKind(p volume.Problem) string {
	if p.Leak {
		return "leak"
	}
	return "damage"
}

func newCheckJSON(r volume.Report) checkJSON {
	problems := make([]problemJSON, len(r.Problems))
	for i, p := range r.Problems {
		problems[i] = problemJSON{Kind: problemKind(p), Disk: p.Disk, OffsetBytes: p.Offset, LengthBytes: p.Length, Detail: p.Detail}
	}
	return checkJSON{
		Damaged:         r.Damaged(),
		MappedBytes:     r.MappedBytes,
		Extents:         r.Extents,
		TreePages:       r.TreePages,
		LeakedBytes:     r.LeakedBytes,
		Problems:        problems,
		OmittedProblems: r.Omitted,
		Notes:           append([]string{}, r.Notes...), // never null
		Disks:           r.Disks,
		Snapshots:       r.Snapshots,
		DataBytes:       r.DataBytes,
		AllTreePages:    r.AllTreePages,
		Affected:        append([]string{}, r.Affected...),
	}
}

func printReport(w io.Writer, path string, r volume.Report) error {
	out := bufio.NewWriter(w)
	// The figures of the default disk do not describe a volume that has more.
	many := r.Disks+r.Snapshots > 1 || r.DataBytes != r.MappedBytes
	for _, p := range r.Problems {
		fmt.Fprintf(out, "%s: %s", problemKind(p), p.Detail)
		switch {
		case hasRange(p) && many && p.Disk != "":
			fmt.Fprintf(out, " (affects bytes %d to %d of %s)", p.Offset, p.Offset+p.Length-1, p.Disk)
		case hasRange(p):
			fmt.Fprintf(out, " (affects disk bytes %d to %d)", p.Offset, p.Offset+p.Length-1)
		case many && p.Disk != "":
			fmt.Fprintf(out, " (affects %s)", p.Disk)
		}
		fmt.Fprintln(out)
	}
	if r.Omitted > 0 {
		fmt.Fprintf(out, "and %d more\n", r.Omitted)
	}
	if many && len(r.Affected) > 0 {
		fmt.Fprintf(out, "affected: %s\n", strings.Join(r.Affected, " "))
	}
	for _, note := range r.Notes {
		fmt.Fprintf(out, "note: %s\n", note)
	}
	verdict := "clean"
	switch {
	case r.Damaged():
		verdict = "damaged"
	case r.LeakedBytes > 0:
		verdict = "no damage, " + bytesize.Format(r.LeakedBytes) + " leaked"
	}
	figures := fmt.Sprintf("mapped: %s, extents: %d, tree pages: %d", bytesize.Format(r.MappedBytes), r.Extents, r.TreePages)
	if many {
		figures = fmt.Sprintf("%s, data: %s, tree pages: %d", countDisks(r.Disks, r.Snapshots), bytesize.Format(r.DataBytes), r.AllTreePages)
	}
	fmt.Fprintf(out, "%s: %s (%s)\n", path, verdict, figures)
	return out.Flush()
}
