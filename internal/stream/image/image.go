// Package image turns a disk image into a stream, and a full stream into a disk
// image. It knows nothing of volumes.
//
// An image is a file, a block device or an NBD export. The package reads and writes
// raw ones itself. For any other format it starts qemu-nbd, and is its only client,
// so that the format's own decoder does the work.
//
// [Open] and [Source.Stream] are the way in, and [Export] is the way out.
package image

import (
	"errors"
	"io"
	"iter"

	"github.com/thinbd/thinbd/internal/base/aligned"
)

const (
	// blockSize is the unit in which zeros are left out, and the size of the smallest disk.
	blockSize  = 4096
	sectorSize = 512
	// pieceSize is the most that is read or written at once, and so the longest record.
	pieceSize = 1 << 20
	// inFlight is how many pieces may be on their way at once.
	inFlight = 8
)

// Refusals that the user can overrule.
var (
	// ErrExists is the error for an export that would overwrite something.
	ErrExists = errors.New("an export would overwrite it")
	// ErrReference is the error for an image that names another file.
	ErrReference = errors.New("an image from someone else could name any file on this host")
	// ErrNotRaw is the error for contents that cannot be decoded, and do not look raw.
	ErrNotRaw = errors.New("it is not taken for a raw image")
)

// span is the bytes from start up to end.
type span struct{ start, end int64 }

// readable is a disk's contents. Its methods may be called concurrently.
type readable interface {
	io.ReaderAt
	io.Closer
	// data returns in order the parts, from off on, that may hold more than zeros.
	// It has looked as far as next, which is beyond off.
	data(off int64) (parts []span, next int64, err error)
}

// writable is where a disk's contents go. Its methods may be called concurrently.
type writable interface {
	io.WriterAt
	io.Closer
	// zero makes a part read as zeros, and a hole if it can.
	zero(part span) error
	// Sync makes all that has been written durable.
	Sync() error
}

// nonZero yields the runs of blocks in p that are not all zeros.
func nonZero(p []byte) iter.Seq[span] {
	return func(yield func(span) bool) {
		size := int64(len(p))
		skip := func(at int64, zeros bool) int64 {
			for at < size && aligned.IsZero(p[at:min(at+blockSize, size)]) == zeros {
				at += blockSize
			}
			return min(at, size)
		}
		for start := skip(0, true); start < size; {
			end := skip(start, false)
			if !yield(span{start, end}) {
				return
			}
			start = skip(end, true)
		}
	}
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

// newBuffers returns a pool that bounds the pieces in flight.
func newBuffers() chan []byte {
	buffers := make(chan []byte, inFlight)
	for range inFlight {
		buffers <- aligned.Make(pieceSize)
	}
	return buffers
}
