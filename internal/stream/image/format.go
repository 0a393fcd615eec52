package image

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// Format is the way in which an image holds a disk, under QEMU's name for it. The
// empty Format asks for a guess. A *Format is the value of a command-line flag.
type Format string

// The formats.
const (
	Raw   Format = "raw"
	QCOW2 Format = "qcow2"
	VMDK  Format = "vmdk"
	VHDX  Format = "vhdx"
	VDI   Format = "vdi"
	VHD   Format = "vpc"
	QED   Format = "qed"
)

// FormatNames lists the formats for a person.
const FormatNames = "raw, qcow2, vmdk, vhdx, vdi, vhd (or vpc) and qed"

// formats has each format under its names, which are also files' extensions.
var formats = map[string]Format{
	"raw": Raw, "qcow2": QCOW2, "qcow": QCOW2, "vmdk": VMDK, "vhdx": VHDX, "vdi": VDI, "vhd": VHD, "vpc": VHD, "qed": QED,
}

// AllFormatNames returns every name that [Format.Set] accepts, in order.
func AllFormatNames() []string { return slices.Sorted(maps.Keys(formats)) }

// Set accepts any of [FormatNames].
func (f *Format) Set(name string) error {
	format, ok := formats[strings.ToLower(name)]
	if !ok {
		return errors.New("the formats are " + FormatNames)
	}
	*f = format
	return nil
}

func (f *Format) String() string { return string(*f) }

// Type names the flag's value in a command's help.
func (*Format) Type() string { return "FORMAT" }

// formatByName guesses the format that a new file should have.
func formatByName(path string) Format {
	if format, ok := formats[strings.ToLower(strings.TrimPrefix(filepath.Ext(path), "."))]; ok {
		return format
	}
	return Raw
}

const (
	// headSize covers every signature, and is a multiple of any NBD server's block.
	headSize = 64 << 10

	qcowMagic   = "QFI\xfb"
	vmdkMagic   = "KDMV"
	vmdk3Magic  = "COWD"
	vhdMagic    = "conectix"
	volumeMagic = "thinbdSB"
)

// signature is the text at an offset by which a kind of file is known.
type signature struct {
	at    int
	magic string
}

func (s signature) in(head []byte) bool {
	return len(head) >= s.at && bytes.HasPrefix(head[s.at:], []byte(s.magic))
}

var decodable = []struct {
	signature
	format Format
}{
	{signature{0, qcowMagic}, QCOW2},
	{signature{0, vmdkMagic}, VMDK},
	{signature{0, vmdk3Magic}, VMDK},
	{signature{0, "vhdxfile"}, VHDX},
	{signature{64, "\x7f\x10\xda\xbe"}, VDI},
	{signature{0, vhdMagic}, VHD},
	{signature{0, "QED\x00"}, QED},
}

var undecodable = []struct {
	signature
	what string // and what to do with it
}{
	{signature{0, "\x1f\x8b\x08"}, "compressed with gzip; decompress it first"},
	{signature{0, "\xfd7zXZ\x00"}, "compressed with xz; decompress it first"},
	{signature{0, "\x28\xb5\x2f\xfd"}, "compressed with zstd; decompress it first"},
	{signature{0, "\x04\x22\x4d\x18"}, "compressed with lz4; decompress it first"},
	{signature{4, "1AY&SY"}, "compressed with bzip2; decompress it first"},
	{signature{0, "PK\x03\x04"}, "a zip archive; unpack it first"},
	{signature{0, "7z\xbc\xaf\x27\x1c"}, "a 7z archive; unpack it first"},
	{signature{257, "ustar"}, "a tar or OVA archive; unpack it first"},
	{signature{0, "WithoutFreeSpace"}, "a Parallels image; convert it with `qemu-img convert`"},
	{signature{0, "WithouFreSpacExt"}, "a Parallels image; convert it with `qemu-img convert`"},
	{signature{0, "rbd diff v"}, "a stream; give it to `thinbd receive`"},
	{signature{0, "rbd image v"}, "in Ceph's export format 2; export it with --export-format 1"},
}

// vmdkDescriptor matches the text file that lists a VMDK image's extents.
var vmdkDescriptor = regexp.MustCompile(`\A(?:# Disk DescriptorFile|(?:[ \t]*(?:#.*)?\r?\n)*version=[123]\r?\n)`)

// isVolume knows a thinbd volume by either copy of its superblock.
func isVolume(head []byte) bool {
	return signature{0, volumeMagic}.in(head) || signature{blockSize, volumeMagic}.in(head)
}

// readPart returns the bytes at off, and fewer than length where the contents end.
func readPart(r io.ReaderAt, size, off, length int64) ([]byte, error) {
	if off < 0 || off >= size {
		return nil, nil
	}
	p := make([]byte, min(length, size-off))
	_, err := r.ReadAt(p, off)
	return p, err
}

// formatByContent guesses an image's format from its first and last bytes.
func formatByContent(r io.ReaderAt, size int64) (Format, error) {
	head, err := readPart(r, size, 0, headSize)
	if err != nil {
		return "", err
	}
	for _, kind := range decodable {
		if kind.in(head) {
			return kind.format, nil
		}
	}
	for _, kind := range undecodable {
		if kind.in(head) {
			return "", fmt.Errorf("%w, since it is %s", ErrNotRaw, kind.what)
		}
	}
	if isVolume(head) {
		return "", fmt.Errorf("%w, since it is a thinbd volume; copy a disk from it with `thinbd send`", ErrNotRaw)
	}
	if vmdkDescriptor.Match(head) {
		return VMDK, nil
	}

	// A VHD of fixed size is a raw disk with a footer.
	tail, err := readPart(r, size, max(size-sectorSize, 0)/headSize*headSize, 2*headSize)
	if err == nil && len(tail) >= sectorSize && (signature{len(tail) - sectorSize, vhdMagic}).in(tail) {
		return VHD, nil
	}
	return Raw, err
}
