package store

import (
	"errors"
	"fmt"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aio"
)

// ReadData fills p from the data blocks at byte offset off of the store.
func (s *Store) ReadData(p []byte, off int64) error {
	if s.lost.Load() {
		return s.Err()
	}
	err := readAll(s.dev, p, off)
	if err != nil {
		err = fmt.Errorf("read data at block %d: %w", off/blockSize, err)
	}
	s.faults.note(reading, err)
	return err
}

// TryReadData is ReadData if that needs no waiting, and otherwise returns false.
func (s *Store) TryReadData(p []byte, off int64) bool {
	return s.try != nil && !s.lost.Load() && s.try.TryReadAt(p, off)
}

// TryReadEach is TryReadData for each of the reads, in one call. It returns false if it could not try.
func (s *Store) TryReadEach(reads []aio.Read) bool {
	each, ok := s.try.(eachReader)
	return ok && !s.lost.Load() && each.TryReadEach(reads)
}

// Current reports whether a copy of a data block may stand in for ReadData. It may
// not once the store has lost its blocks, or while its mark is in doubt.
func (s *Store) Current() bool { return s.Leased() && !s.lost.Load() }

// WriteData writes p to the data blocks at byte offset off of the store.
func (s *Store) WriteData(p []byte, off int64) error {
	err := writeAll(s.dev, p, off)
	if err != nil {
		err = fmt.Errorf("write data at block %d: %w", off/blockSize, err)
	}
	s.noteWrite(err)
	return err
}

// Bounds returns the blocks in which all the maps and their data lie.
func (s *Store) Bounds() (start, end PBN) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fixed.firstFree(), s.space.end
}

// ReadPage reads a map page and verifies its frame.
func (s *Store) ReadPage(at PBN, page []byte) error {
	if s.readOnly && s.scratch.read(at, page) {
		return nil
	}
	err := readBlock(s.dev, page, kindPage, at)
	if !errors.Is(err, backing.ErrDamaged) {
		s.faults.note(reading, err)
	}
	return err
}

// WritePage completes a map page's frame and writes it. If that fails, so does the store.
func (s *Store) WritePage(at PBN, page []byte) error {
	if s.readOnly {
		s.scratch.write(at, page)
		return nil
	}
	if err := s.Err(); err != nil {
		return err
	}
	if err := writeBlock(s.dev, page, kindPage, at); err != nil {
		return s.Fail(err)
	}
	return nil
}
