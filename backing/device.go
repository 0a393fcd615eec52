package backing

import "io"

// BlockSize is the unit of mapping, allocation and metadata, in bytes.
const BlockSize = 4096

// Device is all the I/O that a volume does. Its methods are called concurrently,
// but never to change a block that another call is using. A power cut must leave
// each sector of 512 bytes old or new.
//
// A volume serves reads without a hand-off if the device also has this method:
//
//	// TryReadAt fills p if that needs no waiting, and reports whether it did.
//	TryReadAt(p []byte, off int64) bool
//
// An error that wraps ENOSPC, EDQUOT or EFBIG says that the device is full.
type Device interface {
	io.ReaderAt
	io.WriterAt
	// Sync makes every change that has returned durable.
	Sync() error
	// Allocate makes sure that writes to the range will not run out of space,
	// and that the device is long enough to hold it. The range's content is
	// unspecified afterwards.
	Allocate(off, length int64) error
	// Punch gives the range's space back to the host, if the host takes any.
	// The range's content is unspecified afterwards, and the device no shorter.
	Punch(off, length int64) error
	// Evict has later reads of the range come from the medium, not from a cache.
	Evict(off, length int64) error
	Stat() (DeviceInfo, error)
	Close() error
}

// DeviceInfo describes a Device.
type DeviceInfo struct {
	Size  int64 // its length in bytes
	Used  int64 // bytes that it takes of the host; 0 if it cannot tell
	Fixed bool  // it cannot grow past Size
}
