package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/mapping"
)

// formatVersion is the version of the on-disk format that this package writes.
const formatVersion = 2

const (
	superblockCopies = 2 // in blocks 0 and 1

	// flagClean says that the volume was closed, so the log is empty.
	flagClean = 1 << 0
	// flagReplaying says that the checkpoint holds some of the log's changes,
	// and all its additions to the reserve.
	flagReplaying = 1 << 1
	// flagPunched says that the host has got every free block back.
	flagPunched = 1 << 2
	// flagLeaky says that a deletion has met damage, and could not free all that it should have.
	flagLeaky = 1 << 3

	// featureOverhang says that blocks beyond the capacity are in use, as they
	// were when it was lowered.
	featureOverhang = 1 << 0

	minReserve = 64
)

// superblock is the body of a superblock, field for field.
type superblock struct {
	Version     uint32
	BlockSize   uint32
	Compat      uint64 // features that a program may ignore, and must preserve
	Incompat    uint64 // features without which a program must not open the volume
	ID          [16]byte
	Size        int64 // of the disk, in version 1
	Capacity    PBN   // 0 for all there is
	LogSlots    uint32
	Flags       uint32
	LogStart    sequence // the first log block that this checkpoint lacks
	End         PBN      // no block from here on is used
	SpaceIndex  PBN
	ReserveRuns uint64 // how many follow the groups in the space index
	Root        version1Root
	LastPageID  uint64
	_           [3]uint64 // version 1 noted here how far a replay had come
	Catalog     [maxCatalogIndexes]place
	Run         RunID // of the open that made this checkpoint
	Mark        markPlace
}

// version1Root is the map of the one disk that a volume has in version 1.
type version1Root struct {
	PBN        PBN
	Generation Generation
	Height     int64
	mapping.Stats
}

// version1Disk returns the record that the disk of version 1 gets in the catalog.
func (sb *superblock) version1Disk() Record {
	old, r := sb.Root, defaultRecord(sb.ID, sb.Size)
	r.Root = mapping.Root{PBN: old.PBN, Generation: old.Generation, Height: int(old.Height), Stats: old.Stats}
	r.Root.Added = mapping.Amount{Data: old.Mapped, Pages: Blocks(old.Pages)}
	return r
}

// firstFree returns the first block after the log.
func (sb *superblock) firstFree() PBN { return logBase + PBN(sb.LogSlots)*logCopies }

// limit returns the first block that may not be used.
func (sb *superblock) limit(info backing.DeviceInfo) PBN {
	limit := MaxPBN
	if sb.Capacity != 0 {
		limit = min(limit, sb.Capacity)
	}
	if info.Fixed {
		limit = min(limit, PBN(info.Size/blockSize))
	}
	return limit
}

// reach returns the first block that cannot be in use.
func (sb *superblock) reach() PBN {
	if sb.Incompat&featureOverhang != 0 {
		return MaxPBN
	}
	return sb.limit(backing.DeviceInfo{})
}

// reserve returns how many metadata blocks are kept at hand for map changes.
func (sb *superblock) reserve() int { return max(int(sb.LogSlots), minReserve) }

func (sb *superblock) encode(block []byte, gen Generation) error {
	clear(block)
	SetBlockGeneration(block, gen)
	_, err := binary.Encode(block[BodyStart:BodyEnd], le, sb)
	return err
}

func decodeSuperblock(block []byte, at PBN) (superblock, error) {
	var sb superblock
	if _, err := binary.Decode(block[BodyStart:BodyEnd], le, &sb); err != nil {
		return sb, err
	}
	const farthest = 1 << 62 // leaves counters room to count on
	var why string
	switch {
	case sb.Version > formatVersion:
		return sb, newerVersion(sb.Version)
	case sb.Incompat&^featureOverhang != 0:
		return sb, fmt.Errorf("%w: it uses features %#x, which this one lacks", backing.ErrNewerFormat, sb.Incompat&^featureOverhang)
	case sb.Version == 0:
		why = "format version 0"
	case sb.BlockSize != blockSize:
		why = fmt.Sprintf("block size %d", sb.BlockSize)
	case sb.Version == 1 && (sb.Size < blockSize || sb.Size > MaxSize):
		why = fmt.Sprintf("disk size %d", sb.Size)
	case sb.LogSlots < minLogSlots || sb.LogSlots > maxLogSlots:
		why = fmt.Sprintf("a log of %d slots", sb.LogSlots)
	case sb.LogStart == 0 || sb.LogStart > farthest || BlockGeneration(block) > mapping.MaxGeneration/2:
		why = "counters out of range"
	case sb.Flags&^flagLeaky != flagReplaying && sb.Flags&^(flagClean|flagPunched|flagLeaky) != 0:
		why = fmt.Sprintf("flags %#x", sb.Flags)
	case sb.End < sb.firstFree() || sb.End > sb.reach():
		why = fmt.Sprintf("%d blocks in use", sb.End)
	case !sb.Mark.within(sb.firstFree(), sb.End):
		why = fmt.Sprintf("a mark at blocks %d and %d", sb.Mark.Claim, sb.Mark.Pulse)
	default:
		return sb, nil
	}
	return sb, damaged(kindSuperblock, at, why)
}

func newerVersion(version uint32) error {
	return fmt.Errorf("%w: its format version is %d, and this one reads up to %d", backing.ErrNewerFormat, version, formatVersion)
}

// superblocks is what the two copies held when the volume was opened.
type superblocks struct {
	newest superblock
	gen    Generation
	faults [superblockCopies]error // why each copy is unusable, if it is
	stale  [superblockCopies]bool  // unusable, or older than newest
}

func readSuperblocks(dev backing.Device) (superblocks, error) {
	var (
		found  superblocks
		gens   [superblockCopies]Generation
		usable bool
	)
	head := aligned.Make(superblockCopies * blockSize)
	for at := range PBN(superblockCopies) {
		block := head[at.Offset():][:blockSize]
		var sb superblock
		err := readAll(dev, block, at.Offset())
		if err == nil {
			err = verify(block, kindSuperblock, at)
		}
		if err == nil {
			sb, err = decodeSuperblock(block, at)
		}
		if errors.Is(err, backing.ErrNewerFormat) {
			return found, err
		}
		found.faults[at], gens[at] = err, BlockGeneration(block)
		if err == nil && (!usable || gens[at] > found.gen) {
			found.newest, found.gen, usable = sb, gens[at], true
		}
	}
	if !usable {
		return found, diagnose(head, found.faults)
	}
	for at := range found.stale {
		found.stale[at] = found.faults[at] != nil || gens[at] != found.gen
	}
	return found, nil
}

// diagnose explains why a device that starts with head has no usable superblock.
func diagnose(head []byte, faults [superblockCopies]error) error {
	for _, err := range faults {
		if !errors.Is(err, backing.ErrDamaged) && !errors.Is(err, io.ErrUnexpectedEOF) {
			return fmt.Errorf("read the superblock: %w", err)
		}
	}
	first, second := head[:blockSize], head[blockSize:]
	version := le.Uint32(first[BodyStart:])
	switch {
	case !hasMagic(first, kindSuperblock) && !hasMagic(second, kindSuperblock):
		return fmt.Errorf("%w%s", backing.ErrNotVolume, describeForeign(head))
	case errors.Is(faults[0], io.ErrUnexpectedEOF):
		return fmt.Errorf("%w inside its superblock", backing.ErrTruncated)
	case version > formatVersion && version == le.Uint32(second[BodyStart:]):
		return newerVersion(version) // which may have another kind of checksum
	}
	return fmt.Errorf("%w, and its copy is unusable too", faults[0])
}

// describeForeign names the formats most often mistaken for a volume.
func describeForeign(head []byte) string {
	for _, sig := range []struct {
		at          int
		magic, name string
	}{
		{0, "QFI\xfb", "a qcow2 image"},
		{0, "XFSB", "an XFS file system"},
		{0, "LUKS\xba\xbe", "a LUKS container"},
		{1080, "\x53\xef", "an ext2, ext3 or ext4 file system"},
		{510, "\x55\xaa", "a partitioned disk"},
	} {
		if bytes.HasPrefix(head[sig.at:], []byte(sig.magic)) {
			return " (it looks like " + sig.name + ")"
		}
	}
	if aligned.IsZero(head) {
		return " (it is empty, or starts with zeros)"
	}
	return ""
}
