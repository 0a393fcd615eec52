package control

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
)

// WriteDifferences writes what diff finds as a JSON array, with an element on each
// line, in constant memory. If diff fails, the array is left open so that it
// cannot pass for a whole one, and if it fails at once, nothing is written.
func WriteDifferences(w io.Writer, diff func(each func(Difference) error) error) error {
	out := bufio.NewWriter(w)
	before, end := "[\n  ", "[]\n"
	err := diff(func(d Difference) error {
		element, err := json.Marshal(d)
		if err == nil {
			_, err = out.WriteString(before + string(element))
		}
		before, end = ",\n  ", "\n]\n"
		return err
	})
	if err != nil {
		return err
	}
	if _, err := out.WriteString(end); err != nil {
		return err
	}
	return out.Flush()
}

// readDifferences reads what WriteDifferences wrote.
func readDifferences(r io.Reader, each func(Difference) error) error {
	decoder := json.NewDecoder(r)
	if first, err := decoder.Token(); err != nil {
		return err
	} else if first != json.Delim('[') {
		return errors.New("the server's answer is not a list of differences")
	}
	for decoder.More() {
		var d Difference
		if err := decoder.Decode(&d); err != nil {
			return err
		}
		if err := each(d); err != nil {
			return err
		}
	}
	_, err := decoder.Token()
	return err
}
