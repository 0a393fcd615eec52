package store

import (
	"errors"
	"fmt"
	"io"

	"github.com/thinbd/thinbd/backing"
)

// sharable is a Device from backing.OpenFile, which documents the methods.
type sharable interface {
	BypassCache() error
	Whereabouts() (path, lock string)
}

// findMark decides whether the volume keeps a mark, and if so turns direct I/O on
// for all of it. The host's cache would hold what other hosts have since replaced,
// and would write a stopped writer's changes back whenever it liked.
func findMark(dev backing.Device, readOnly, shared bool) (*mark, error) {
	file, ok := dev.(sharable)
	if !ok && shared {
		return nil, errors.New("only a file or device from backing.OpenFile can keep a mark")
	} else if !ok {
		return nil, nil
	}
	info, err := dev.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Fixed && !shared {
		if marked, err := fileIsMarked(dev, readOnly); !marked {
			return nil, err
		}
	}
	if err := file.BypassCache(); err != nil && !readOnly {
		return nil, fmt.Errorf("%w, which a volume that hosts share needs; move it to one that does", err)
	}
	sb, err := superblockIfAny(dev)
	if err != nil {
		return nil, err
	}
	if !sb.Mark.within(0, PBN(info.Size/blockSize)) {
		return nil, truncated(info, sb.End)
	}
	path, lock := file.Whereabouts()
	m := &mark{dev: dev, place: sb.Mark, readOnly: readOnly, inFile: !info.Fixed, own: newSignature(sb.ID, path, lock)}
	if shared {
		m.own.Flags = markShared
	}
	return m, nil
}

// superblockIfAny returns zeros if dev is known to have no usable superblock, and
// whoever reads it next says why. One that could not be read may name a mark.
func superblockIfAny(dev backing.Device) (superblock, error) {
	supers, err := readSuperblocks(dev)
	if errors.Is(err, backing.ErrNotVolume) || errors.Is(err, backing.ErrDamaged) || errors.Is(err, backing.ErrTruncated) {
		return superblock{}, nil
	}
	return supers.newest, err
}

// fileIsMarked reports whether a regular file has been declared shared, or has a
// writer that sees it as a block device.
func fileIsMarked(dev backing.Device, readOnly bool) (bool, error) {
	_ = dev.Evict(0, logBase.Offset()) // at worst, the cache answers
	sb, err := superblockIfAny(dev)
	if err != nil {
		return false, err
	}
	place := sb.Mark
	for _, at := range place.blocks() {
		_ = dev.Evict(at.Offset(), blockSize)
		switch seen, err := sight(dev, sb.ID, at); {
		case errors.Is(err, io.ErrUnexpectedEOF):
			return false, nil // the open refuses a truncated file
		case err != nil && readOnly:
			return false, nil // an unreadable mark must not keep anyone from saving the data
		case err != nil:
			return false, err
		case seen.Flags&markShared != 0, at == place.Pulse && seen.fault == nil && seen.Flags&markReleased == 0:
			return true, nil
		}
	}
	return false, nil
}
