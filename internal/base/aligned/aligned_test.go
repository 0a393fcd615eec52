package aligned

import (
	"errors"
	"io"
	"testing"
)

type shortWriter struct{}

func (shortWriter) WriteAt(p []byte, _ int64) (int, error) { return len(p) - 1, nil }

func TestWriteZerosNoticesAShortWrite(t *testing.T) {
	if err := WriteZeros(shortWriter{}, 0, To); !errors.Is(err, io.ErrShortWrite) {
		t.Errorf("got %v", err)
	}
}
