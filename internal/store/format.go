package store

import (
	"crypto/rand"
	"fmt"
	"time"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aligned"
)

const (
	// minCapacity holds the smallest log and reserve, and some data.
	minCapacity = 1 << 20
	// blankSpan is how much of a device must be zeros for it to count as empty.
	blankSpan = 1 << 20
	// The log has a slot for this many blocks of capacity, up to defaultLogSlots.
	blocksPerLogSlot = 128
	defaultLogSlots  = 1024
)

// Layout is the shape of a new volume, in bytes.
type Layout struct {
	Size     int64 // of the default disk; 0 for no disk
	Capacity int64 // the most space to take; 0 for all there is
	LogSize  int64 // 0 suits it to the capacity, up to 8 MiB
}

func (l Layout) checkRanges() error {
	switch {
	case l.Size != 0 && (l.Size < blockSize || l.Size > MaxSize):
		return fmt.Errorf("size %d is outside the range from 4 KiB to 1 PiB", l.Size)
	case l.Capacity != 0 && (l.Capacity < minCapacity || l.Capacity > MaxPBN.Offset()):
		return fmt.Errorf("capacity %d is outside the range from 1 MiB to 256 TiB", l.Capacity)
	case l.LogSize != 0 && (l.LogSize < minLogSlots*slotSize || l.LogSize > maxLogSlots*slotSize):
		return fmt.Errorf("log size %d is outside the range from %d to %d", l.LogSize, minLogSlots*slotSize, maxLogSlots*slotSize)
	}
	return nil
}

// superblock returns the first state of a volume with this layout on the device.
func (l Layout) superblock(info backing.DeviceInfo) (superblock, error) {
	if err := l.checkRanges(); err != nil {
		return superblock{}, err
	}
	if info.Fixed && info.Size < max(l.Capacity, minCapacity) {
		return superblock{}, fmt.Errorf("the device has only %d bytes, and %d are needed", info.Size, max(l.Capacity, minCapacity))
	}
	sb := superblock{
		Version:   formatVersion,
		BlockSize: blockSize,
		Capacity:  PBN(l.Capacity / blockSize),
		LogSlots:  uint32(l.LogSize / slotSize),
		LogStart:  1,
	}
	if sb.LogSlots == 0 {
		sb.LogSlots = uint32(min(max(sb.limit(info)/blocksPerLogSlot, 2*minLogSlots), defaultLogSlots))
	}
	sb.Mark = markPlace{sb.firstFree(), sb.firstFree() + 1}
	sb.End = sb.Mark.Pulse + 1
	if sb.End+2*PBN(sb.reserve()) > sb.limit(info) {
		return superblock{}, fmt.Errorf("a log of %d bytes leaves no room for data", l.LogSize)
	}
	_, err := rand.Read(sb.ID[:])
	return sb, err
}

// Format writes an empty volume to dev. One that starts with data needs force.
func Format(dev backing.Device, layout Layout, force bool) error {
	info, err := dev.Stat()
	if err != nil {
		return err
	}
	sb, err := layout.superblock(info)
	if err != nil {
		return err
	}
	if force {
		err = eraseSuperblocks(dev)
	} else {
		err = checkBlank(dev, info)
	}
	if err != nil {
		return err
	}
	// Writing the log, rather than allocating it, erases an earlier volume's
	// and spares each flush a change to the host's own metadata.
	if err := aligned.WriteZeros(dev, 0, sb.firstFree().Offset()); err != nil {
		return fmt.Errorf("write the log: %w", err)
	}
	if err := writeFreeMark(dev, sb.ID, sb.Mark); err != nil {
		return err
	}
	s := newStore(dev, sb, info)
	s.resetSpace()
	s.sweepOwed = info.Size > 0
	// This also ends what XFS has allocated ahead of those writes.
	if s.host.setLength != nil {
		if err := s.host.setLength(sb.End.Offset()); err != nil {
			return err
		}
		s.length.end = sb.End
	}
	var state State
	if layout.Size > 0 {
		first := CatalogPage{defaultRecord(sb.ID, layout.Size)}
		first[0].Created = time.Now().UnixNano()
		state = State{Changed: []PageNumber{0}, Page: func(PageNumber) *CatalogPage { return &first }, Grown: true}
		s.catalog.growth = catalogCost(1)
	}
	if err := s.replenish(); err != nil {
		return err
	}
	cp, err := s.Cut(state, true)
	if err != nil {
		return err
	}
	if err := s.Commit(cp); err != nil {
		return err
	}
	return s.shorten(1)
}

// eraseSuperblocks ends an earlier volume before any other part of it changes,
// so that a power cut leaves it whole or gone.
func eraseSuperblocks(dev backing.Device) error {
	if err := aligned.WriteZeros(dev, 0, logBase.Offset()); err != nil {
		return fmt.Errorf("erase the superblocks: %w", err)
	}
	return dev.Sync()
}

// checkBlank refuses a device that starts with data.
func checkBlank(dev backing.Device, info backing.DeviceInfo) error {
	chunk := aligned.GetChunk()
	defer chunk.Release()
	for off, end := int64(0), min(info.Size, blankSpan); off < end; off += aligned.ChunkSize {
		p := chunk[:min(end-off, aligned.ChunkSize)]
		if err := readAll(dev, p, off); err != nil {
			return err
		}
		if !aligned.IsZero(p) {
			return backing.ErrNotEmpty
		}
	}
	return nil
}
