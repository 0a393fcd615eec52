package volumefile

import (
	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/volume"
)

// Sizes are the dimensions of a volume. Zero means that one was not given.
type Sizes struct {
	Disk     DiskSize
	Capacity int64
}

// DiskSize is the size of a disk as a user gives it, and the value of a flag.
//
// One with a fraction, such as 1.1G, is rounded up to whole blocks. It rarely
// comes to whole sectors, and clients disagree on how long such a disk is.
type DiskSize struct{ Bytes, Unrounded int64 }

// Set parses a size.
func (s *DiskSize) Set(text string) error {
	n, err := bytesize.Parse(text)
	if err != nil {
		return err
	}
	*s = DiskSize{Bytes: n, Unrounded: n}
	if bytesize.HasFraction(text) && n < volume.MaxSize {
		s.Bytes = (n + backing.BlockSize - 1) / backing.BlockSize * backing.BlockSize
	}
	return nil
}

func (s *DiskSize) String() string { return (*bytesize.Flag)(&s.Bytes).String() }

// Type names the flag's value in help.
func (*DiskSize) Type() string { return "SIZE" }

// Note returns what to print after the size if it was rounded.
func (s DiskSize) Note() string {
	if s.Bytes == s.Unrounded {
		return ""
	}
	return ", rounded up to whole blocks of " + bytesize.Format(backing.BlockSize)
}
