package main

import (
	"context"
	"fmt"
)

// part is one of the questions that a command answers. --parts chooses among them.
type part struct {
	name    string
	measure func(context.Context) (*table, error)
}

func chooseParts(names []string, all []part) ([]part, error) {
	return choose("--parts", all, names, func(p part) string { return p.name })
}

// measureParts prints the table of each part, after a description of the machine and the note.
func (r *rig) measureParts(ctx context.Context, parts []part, note string) (err error) {
	tables := make([]*table, len(parts))
	for i, p := range parts {
		progress("measuring " + p.name)
		if tables[i], err = p.measure(ctx); err != nil {
			return fmt.Errorf("%s: %w", p.name, err)
		}
	}
	fmt.Printf("%s\n\n%s\n", r.describe(ctx, thinbd), note)
	for _, t := range tables {
		t.print()
	}
	return nil
}
