package stream

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
)

var sampleTrailer = Trailer{FromID: [16]byte{1}, ToID: [16]byte{2}, Created: 3}

func sample(t testing.TB) []byte {
	var out bytes.Buffer
	w := NewWriter(&out, Header{"old", "new", 8192})
	if err := errors.Join(w.Data([]byte("hello"), 10), w.Zero(4096, 4096), w.Close(sampleTrailer)); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

// describe reads a whole stream.
func describe(raw []byte) (string, error) {
	r, err := NewReader(bytes.NewReader(raw))
	if err != nil {
		return "", err
	}
	text := fmt.Sprint(r.Header)
	for {
		record, err := r.Next()
		if err == io.EOF { //nolint:errorlint // it is returned bare
			return fmt.Sprint(text, r.Trailer), nil
		} else if err != nil {
			return "", err
		}
		if record.Offset < 0 || record.Length < 0 || record.Offset+record.Length > r.Size {
			return "", fmt.Errorf("%+v was let through", record)
		}
		text += fmt.Sprint(record)
		for part := []byte{0}; len(part) > 0; text += string(part) {
			if part, err = r.Data(make([]byte, 3)); err != nil {
				return "", err
			}
		}
	}
}

const sampleText = "{old new 8192}{10 5 false}hello{4096 4096 true}"

// fromCeph is the sample, written out by the description in Ceph's doc/dev/rbd-diff.rst.
const fromCeph = "rbd diff v1\n" + "f\x03\x00\x00\x00old" + "t\x03\x00\x00\x00new" + "s\x00\x20\x00\x00\x00\x00\x00\x00" +
	"w\x0a\x00\x00\x00\x00\x00\x00\x00\x05\x00\x00\x00\x00\x00\x00\x00hello" +
	"z\x00\x10\x00\x00\x00\x00\x00\x00\x00\x10\x00\x00\x00\x00\x00\x00" + "e"

func TestReadsOursAndCephs(t *testing.T) {
	for raw, want := range map[string]string{string(sample(t)): fmt.Sprint(sampleText, &sampleTrailer), fromCeph: sampleText + "<nil>"} {
		if got, err := describe([]byte(raw)); got != want {
			t.Errorf("got %q (%v), want %q", got, err, want)
		}
	}
}

func TestEveryCutAndEveryChangedByteIsRefused(t *testing.T) {
	raw := sample(t)
	for i := range raw {
		if _, err := describe(raw[:i]); !errors.Is(err, ErrBad) || i > 0 && !strings.Contains(err.Error(), "cut short") {
			t.Errorf("cut at %d: %v", i, err)
		}
		for change := range byte(255) {
			changed := bytes.Clone(raw)
			changed[i] ^= change + 1
			if _, err := describe(changed); !errors.Is(err, ErrBad) {
				t.Errorf("byte %d changed by %#x: %v", i, change+1, err)
			}
		}
	}
	if _, err := describe(append(raw, raw...)); !errors.Is(err, ErrBad) {
		t.Errorf("two streams: %v", err)
	}
}

func FuzzReader(f *testing.F) {
	f.Add(sample(f))
	f.Add([]byte(fromCeph))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if _, err := describe(raw); err != nil && !errors.Is(err, ErrBad) {
			t.Fatal(err)
		}
	})
}
