package nbd

import (
	"fmt"
	"io"
)

// The optional methods of a Backend.
type (
	trimmer interface {
		Trim(off, length int64) error
	}
	zeroer interface {
		Zero(off, length int64) error
	}
	provisioner interface {
		Provision(off, length int64) error
	}
	extenter interface {
		Extent(off, length int64) (n int64, allocated bool, err error)
	}
	bitmapper interface {
		Bitmaps() []string
		OpenBitmap(name string) (dirty dirtyFunc, closeBitmap func() error, err error)
	}
	tryReader interface {
		TryReadAt(p []byte, off int64) bool
	}
	tryWriter interface {
		TryWriteAt(p []byte, off int64) bool
	}
	eachReader interface {
		TryReadEach(into [][]byte, offsets []int64, done []bool)
	}
	eachWriter interface {
		TryWriteEach(data [][]byte, offsets []int64, done []bool)
	}
)

// export is a backend with the terms on which it is served.
type export struct {
	name        string
	description string
	readOnly    bool
	backend     Backend
	close       func() error // may be nil
	bitmaps     []bitmap     // those that are open, in the order of their IDs

	// Each is nil if the backend lacks the method.
	trimmer     trimmer
	zeroer      zeroer
	provisioner provisioner
	extenter    extenter
	bitmapper   bitmapper
	tryReader   tryReader
	tryWriter   tryWriter
	eachReader  eachReader
	eachWriter  eachWriter
}

func newExport(opened Export, readOnly bool) *export {
	b := opened.Backend
	e := &export{name: opened.Name, description: opened.Description, readOnly: readOnly || opened.ReadOnly, backend: b, close: opened.Close}
	e.trimmer, _ = b.(trimmer)
	e.zeroer, _ = b.(zeroer)
	e.provisioner, _ = b.(provisioner)
	e.extenter, _ = b.(extenter)
	e.bitmapper, _ = b.(bitmapper)
	e.tryReader, _ = b.(tryReader)
	e.tryWriter, _ = b.(tryWriter)
	e.eachReader, _ = b.(eachReader)
	e.eachWriter, _ = b.(eachWriter)
	return e
}

// is reports whether e has this name, which may be nil.
func (e *export) is(name *string) bool { return name != nil && *name == e.name }

func (e *export) transmissionFlags() uint16 {
	flags := flagHasFlags | flagSendFlush | flagSendFUA | flagCanMultiConn
	if e.readOnly {
		return flags | flagReadOnly
	}
	if e.trimmer != nil {
		flags |= flagSendTrim
	}
	return flags | flagSendWriteZeroes | flagSendFastZero
}

func (e *export) size() (int64, error) {
	size, err := e.backend.Size()
	if err == nil && size < 0 {
		err = fmt.Errorf("backend reports a size of %d bytes", size)
	}
	return size, err
}

// read fills p or fails. A short read must never pass for a success, because
// the rest of p holds some earlier request's data.
func (e *export) read(p []byte, off int64) error {
	n, err := e.backend.ReadAt(p, off)
	switch {
	case n == len(p) && err == io.EOF: //nolint:errorlint // io.ReaderAt allows a bare EOF; a wrapped one is a failure
		return nil
	case n < len(p) && err == nil:
		return io.ErrUnexpectedEOF
	}
	return err
}

func (e *export) write(p []byte, off int64) error {
	n, err := e.backend.WriteAt(p, off)
	if n < len(p) && err == nil {
		return io.ErrShortWrite
	}
	return err
}

// canZero reports whether the backend has a method for a WRITE_ZEROES request
// with these flags.
func (e *export) canZero(flags uint16) bool {
	if flags&cmdFlagNoHole != 0 {
		return e.provisioner != nil
	}
	return e.zeroer != nil
}
