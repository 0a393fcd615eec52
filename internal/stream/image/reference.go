package image

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"regexp"
)

var be, le = binary.BigEndian, binary.LittleEndian

const (
	// maxHeader covers the largest header of a qcow2 image, and the longest VMDK descriptor that QEMU reads.
	maxHeader   = 2 << 20
	maxFileName = 1024
)

// header is the start of an image, padded with zeros to maxHeader, and the way to the rest.
type header struct {
	bytes []byte
	image io.ReaderAt
	size  int64
}

// checkReferences refuses an image that names another file, unless follow is set. It
// reads the header itself, since even `qemu-img info` opens some of those files.
func checkReferences(r io.ReaderAt, size int64, format Format, follow bool) error {
	h := header{make([]byte, maxHeader), r, size}
	if _, err := r.ReadAt(h.bytes[:min(size, maxHeader)], 0); err != nil {
		return err
	}
	var err error
	switch format {
	case QCOW2:
		err = h.checkQCOW2()
	case QED:
		err = h.checkQED()
	case VMDK:
		err = h.checkVMDK()
	case VHD:
		err = h.checkVHD()
	}
	if follow && errors.Is(err, ErrReference) {
		return nil
	}
	return err
}

func reference(kind string, name []byte) error {
	return fmt.Errorf("it names the %s %.256q, and %w", kind, name, ErrReference)
}

func (h header) backingFile(off int64, length uint32) error {
	name, err := readPart(h.image, h.size, off, min(int64(length), maxFileName))
	if err != nil {
		return err
	}
	return reference("backing file", name)
}

// checkQCOW2 follows QEMU's docs/interop/qcow2.
func (h header) checkQCOW2() error {
	const (
		versionAt, backingAt, backingLengthAt, featuresAt, headerLengthAt = 4, 8, 16, 72, 100

		featureDataFile   = 1 << 2
		extensionDataFile = 0x44415441
	)
	if !(signature{0, qcowMagic}).in(h.bytes) {
		return nil // QEMU refuses it
	}
	if off, length := be.Uint64(h.bytes[backingAt:]), be.Uint32(h.bytes[backingLengthAt:]); off != 0 && length != 0 {
		return h.backingFile(int64(off), length)
	}
	if be.Uint32(h.bytes[versionAt:]) < 3 || be.Uint64(h.bytes[featuresAt:])&featureDataFile == 0 {
		return nil
	}
	var name []byte
	for at := int64(be.Uint32(h.bytes[headerLengthAt:])); at+8 <= maxHeader && name == nil; {
		kind, length := be.Uint32(h.bytes[at:]), int64(be.Uint32(h.bytes[at+4:]))
		if kind == extensionDataFile {
			name = h.bytes[at+8 : min(at+8+length, maxHeader)]
		}
		at += 8 + roundUp(length, 8)
	}
	return reference("external data file", name)
}

func (h header) checkQED() error {
	const featuresAt, backingAt, backingLengthAt, featureBacking = 16, 56, 60, 1
	if le.Uint64(h.bytes[featuresAt:])&featureBacking == 0 {
		return nil
	}
	return h.backingFile(int64(le.Uint32(h.bytes[backingAt:])), le.Uint32(h.bytes[backingLengthAt:]))
}

var (
	vmdkParent = regexp.MustCompile(`parentFileNameHint..([^"]*)`)
	vmdkExtent = regexp.MustCompile(`(?:RW|RDONLY|NOACCESS)\s+\d+\s+\w+\s+"([^"]*)"`)
)

// checkVMDK accepts only a sparse file that holds its own data. Such a file lists
// itself as its extent, under a name that QEMU ignores.
func (h header) checkVMDK() error {
	const capacityAt, descriptorAt = 12, 28
	text, selfContained := h.bytes, signature{0, vmdk3Magic}.in(h.bytes)
	if (signature{0, vmdkMagic}).in(h.bytes) {
		text, selfContained = h.bytes[sectorSize:], le.Uint64(h.bytes[capacityAt:]) != 0
		if sector := le.Uint64(h.bytes[descriptorAt:]); !selfContained && sector < maxHeader/sectorSize {
			text = h.bytes[sector*sectorSize:]
		}
	}
	text, _, _ = bytes.Cut(text, []byte{0})
	if parent := vmdkParent.FindSubmatch(text); parent != nil && len(parent[1]) > 0 {
		return reference("backing file", parent[1])
	}
	if selfContained {
		return nil
	}
	if extent := vmdkExtent.FindSubmatch(text); extent != nil {
		return reference("extent file", extent[1])
	}
	return fmt.Errorf("it is no VMDK image that holds its own data, and %w", ErrReference)
}

// checkVHD refuses an image that QEMU would read without its parent, and so wrongly.
func (h header) checkVHD() error {
	const typeAt, differencing = 60, 4
	if (signature{0, vhdMagic}).in(h.bytes) && be.Uint32(h.bytes[typeAt:]) == differencing {
		return errors.New("it is a differencing VHD, whose parent QEMU cannot follow; merge it with its parent first")
	}
	return nil
}
