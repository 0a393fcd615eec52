package store

import (
	"errors"
	"fmt"

	"github.com/thinbd/thinbd/backing"
)

// resizable is a Device whose length can be set. The method is not Truncate,
// which a Device of someone else's may inherit from os.File, with another meaning.
type resizable interface{ SetLength(size int64) error }

// discarder is a Device that gives back only whole units of so many bytes.
type discarder interface{ DiscardUnit() int64 }

// hostReporter is what a Device from backing.OpenFile can tell, which documents the methods.
type hostReporter interface {
	Sparse() bool
	NextHeld(off int64) (start, end int64)
	Caveat() error
	Free() int64
	Lacks(bytes int64) bool
	Misplaced() error
}

// unknownHost stands in for those methods on any other Device.
type unknownHost struct{}

func (unknownHost) Sparse() bool                      { return true }
func (unknownHost) NextHeld(int64) (start, end int64) { return 0, 0 }
func (unknownHost) Caveat() error                     { return nil }
func (unknownHost) Free() int64                       { return 0 }
func (unknownHost) Lacks(int64) bool                  { return false }
func (unknownHost) Misplaced() error                  { return nil }

// host is what a store knows of its Device beyond that interface.
type host struct {
	hostReporter
	fixed     bool                   // it is a block device
	sparse    bool                   // what Sparse said
	piece     PBN                    // pieceBlocks, in whole units of the device's discards
	setLength func(size int64) error // nil if its length cannot be set
}

func hostOf(dev backing.Device, info backing.DeviceInfo) host {
	h := host{hostReporter: unknownHost{}, fixed: info.Fixed, piece: pieceBlocks}
	if file, ok := dev.(hostReporter); ok {
		h.hostReporter = file
	}
	if file, ok := dev.(resizable); ok && !info.Fixed {
		h.setLength = file.SetLength
	}
	if device, ok := dev.(discarder); ok {
		h.piece = roundUp(h.piece, max(blocksIn(device.DiscardUnit()), 1))
	}
	h.sparse = h.Sparse()
	return h
}

// A copy of a volume may have holes where the original had zeros, as in the log
// and the reserve. So each open has the host allocate those again.

// AllocateReserve makes sure that the host holds the reserved blocks.
func (s *Store) AllocateReserve() error {
	s.mu.Lock()
	runs := runsOf(s.reserve.reserved)
	s.mu.Unlock()
	return s.reallocate("the metadata reserve", runs...)
}

// AllocateLog makes sure that the host holds the log, and may erase it. The log
// must have had no record since the last checkpoint, and the store must not be shared yet.
func (s *Store) AllocateLog() error {
	err := s.reallocate("the log", Run{logBase, Blocks(s.fixed.firstFree() - logBase)})
	st := s.Stats()
	s.hollowed = st.Host < st.Used
	return err
}

func (s *Store) reallocate(what string, runs ...Run) error {
	for _, r := range runs {
		switch err := s.dev.Allocate(r.PBN.Offset(), r.Len.Bytes()); {
		case IsNoSpace(err):
			need := Blocks(s.fixed.firstFree()) + Blocks(s.reserve.size())
			return fmt.Errorf("the host has no room for %s, which a sparse copy or a copy-on-write file system must allocate anew (%w); "+
				"free %d MiB there, or open the volume read-only", what, err, need.Bytes()>>20+1)
		case err != nil:
			return fmt.Errorf("allocate %s: %w", what, err)
		}
	}
	return nil
}

// Caveat returns why a full host may fail an overwrite or a sync, or nil.
func (s *Store) Caveat() error {
	if err := s.host.Caveat(); err != nil || !s.hollowed {
		return err
	}
	return errors.New("the file has holes where the volume has zeros, as after a sparse copy")
}
