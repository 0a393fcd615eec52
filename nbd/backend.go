package nbd

import "io"

// Backend is a disk that a [Server] exports. Its methods are called
// concurrently, with ranges that lie within its size. Buffers start on a
// 4096-byte boundary and must not be used after the call has returned.
//
// The server also uses each of these methods that the backend has:
//
//	// Trim discards a range. Without it, TRIM is not offered.
//	Trim(off, length int64) error
//
//	// Zero makes exactly this range read as zeros, and may leave holes.
//	// Without it, the server writes zeros, and refuses FAST_ZERO.
//	Zero(off, length int64) error
//
//	// Provision zeroes a range and allocates space for it (NO_HOLE).
//	// Without it, the server writes zeros.
//	Provision(off, length int64) error
//
//	// Extent returns how many bytes from off on, at least 1 and at most
//	// length, are all allocated or all a hole. A hole reads as zeros.
//	// Without it, base:allocation is not offered.
//	Extent(off, length int64) (n int64, allocated bool, err error)
//
//	// These two together offer the contexts qemu:dirty-bitmap:NAME. Bitmaps
//	// returns the names to list. OpenBitmap gets the client's own text, and
//	// its error wraps io/fs.ErrNotExist if that names no bitmap. Dirty calls
//	// mark, in order, for each dirty part of a range, until mark returns
//	// false. The server calls closeBitmap once, after the last call of dirty.
//	Bitmaps() []string
//	OpenBitmap(name string) (
//		dirty func(off, length int64, mark func(off, length int64) bool) error,
//		closeBitmap func() error, err error)
//
//	// TryReadAt and TryWriteAt report whether they transferred all of p,
//	// and should decline what they expect to wait for. After false,
//	// whatever its cause, the server calls ReadAt or WriteAt for all of p
//	// on another goroutine. If one does wait, the connection's later
//	// requests go on within about 10 ms.
//	TryReadAt(p []byte, off int64) bool
//	TryWriteAt(p []byte, off int64) bool
//
//	// These stand in for the two above when several short reads, or several
//	// short writes, have arrived together. They put each one's result in
//	// done. If such a call waits, so do all its requests.
//	TryReadEach(into [][]byte, offsets []int64, done []bool)
//	TryWriteEach(data [][]byte, offsets []int64, done []bool)
//
// An error that wraps ENOSPC, EDQUOT or EFBIG reaches the client as ENOSPC,
// one that wraps EROFS as EPERM, and any other as EIO. But while the server is
// ending a connection, one that wraps [os.ErrClosed], [context.Canceled] or
// ESHUTDOWN leaves the request unanswered, so that the client can repeat it.
type Backend interface {
	io.ReaderAt
	io.WriterAt

	// Size returns the size in bytes. It is asked at each handshake, so the
	// disk may grow.
	Size() (int64, error)

	// Sync makes durable every change whose call has returned.
	Sync() error
}
