package store

import (
	"errors"
	"io"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aio"
)

// eachReader is a tryReader that can make many such reads in one call.
type eachReader interface {
	TryReadEach(reads []aio.Read) bool
}

// tryReader is a Device that can read what needs no waiting.
type tryReader interface {
	TryReadAt(p []byte, off int64) bool
}

// readAll fills p, or fails. The end of the device is io.ErrUnexpectedEOF.
func readAll(dev backing.Device, p []byte, off int64) error {
	n, err := dev.ReadAt(p, off)
	switch {
	case n == len(p):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	}
	return err
}

// writeAll writes all of p, or fails.
func writeAll(dev backing.Device, p []byte, off int64) error {
	n, err := dev.WriteAt(p, off)
	if err == nil && n < len(p) {
		return io.ErrShortWrite
	}
	return err
}
