package main

import (
	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/volume"
)

// diskSize is the size of a disk as a user gives it, and a pflag.Value.
//
// One with a fraction, such as 1.1G, is rounded up to whole blocks. It rarely
// comes to whole sectors, and clients disagree on how long such a disk is.
type diskSize struct {
	bytes     int64
	unrounded int64
}

func (s *diskSize) Set(text string) error {
	n, err := bytesize.Parse(text)
	if err != nil {
		return err
	}
	*s = diskSize{bytes: n, unrounded: n}
	if bytesize.HasFraction(text) && n < volume.MaxSize {
		s.bytes = (n + backing.BlockSize - 1) / backing.BlockSize * backing.BlockSize
	}
	return nil
}

func (s *diskSize) String() string { return (*bytesize.Flag)(&s.bytes).String() }
func (*diskSize) Type() string     { return "SIZE" }

// matches reports whether s names a disk of this many bytes. Volumes exist that
// were made from a size with a fraction without rounding it.
func (s diskSize) matches(bytes int64) bool { return bytes == s.bytes || bytes == s.unrounded }

// note returns what to print after the size if it was rounded.
func (s diskSize) note() string {
	if s.bytes == s.unrounded {
		return ""
	}
	return ", rounded up to whole blocks of " + bytesize.Format(backing.BlockSize)
}
