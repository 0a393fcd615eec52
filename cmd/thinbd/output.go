package main

import (
	"encoding/json"
	"io"
	"os"

	"golang.org/x/term"
)

// eraseLine takes back a line of progress on a terminal.
const eraseLine = "\r\x1b[K"

func printJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

func wantsColour(w io.Writer) bool {
	return isTerminal(w) && os.Getenv("NO_COLOR") == ""
}
