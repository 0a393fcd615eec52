package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"unicode"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aligned"
)

// markPlace is where the mark's two blocks lie. It is zero in a volume that has
// none yet, and otherwise never changes.
type markPlace struct{ Claim, Pulse PBN }

func (p markPlace) blocks() []PBN {
	if p == (markPlace{}) {
		return nil
	}
	return []PBN{p.Claim, p.Pulse}
}

// within reports whether the place is none, or two different blocks in [lo, hi).
func (p markPlace) within(lo, hi PBN) bool {
	return p == markPlace{} || p.Claim != p.Pulse && Run{p.Claim, 1}.within(lo, hi) && Run{p.Pulse, 1}.within(lo, hi)
}

const (
	// markReleased says, in the pulse, that its writer has stopped.
	markReleased = 1 << 0
	// markShared says that the mark is kept even in a regular file.
	markShared = 1 << 1
)

// signature is the body of either block of the mark, field for field.
type signature struct {
	Volume  [16]byte
	Writer  [16]byte // chosen at random by each open
	Lock    [32]byte // a hash of the name of the writer's local lock, or zeros
	Count   uint64   // of the writer's pulses, so that each differs from the last
	Flags   uint32
	Process uint32
	Host    [64]byte
	Path    [256]byte
}

func newSignature(volume [16]byte, path, lock string) signature {
	sig := signature{Volume: volume, Writer: newRunID(), Process: uint32(os.Getpid())}
	if lock != "" {
		sig.Lock = sha256.Sum256([]byte(lock))
	}
	host, _ := os.Hostname() // it is only for people to read
	copy(sig.Host[:], host)
	copy(sig.Path[:], path)
	return sig
}

// String names the writer.
func (sig signature) String() string {
	if sig.Process == 0 {
		return "an unknown process"
	}
	text := func(field []byte) string {
		return strings.Map(func(r rune) rune {
			if unicode.IsPrint(r) {
				return r
			}
			return '?'
		}, string(bytes.TrimRight(field, "\x00")))
	}
	return fmt.Sprintf("process %d on host %s, which opened it as %s", sig.Process, text(sig.Host[:]), text(sig.Path[:]))
}

func (sig signature) write(dev backing.Device, at PBN) error {
	block := aligned.Make(blockSize)
	if _, err := binary.Encode(block[BodyStart:BodyEnd], le, &sig); err != nil {
		return err
	}
	return writeBlock(dev, block, kindMark, at)
}

// sighting is what one block of the mark held.
type sighting struct {
	signature          // zero if the block is unusable
	fault     error    // why it is
	sum       [32]byte // tells whether even an unusable block has changed
}

// sight reads a block of a volume's mark. It fails only if the device does.
func sight(dev backing.Device, volume [16]byte, at PBN) (sighting, error) {
	block := aligned.Make(blockSize)
	if err := readAll(dev, block, at.Offset()); err != nil {
		return sighting{}, fmt.Errorf("read the mark at block %d: %w", at, err)
	}
	seen := sighting{sum: sha256.Sum256(block), fault: verify(block, kindMark, at)}
	if seen.fault == nil {
		_, seen.fault = binary.Decode(block[BodyStart:BodyEnd], le, &seen.signature)
	}
	if seen.fault == nil && seen.Volume != volume {
		seen.signature, seen.fault = signature{}, damaged(kindMark, at, "it belongs to another volume")
	}
	return seen, nil
}

// writeFreeMark writes a mark that nobody has held.
func writeFreeMark(dev backing.Device, volume [16]byte, place markPlace) error {
	for _, at := range place.blocks() {
		if err := (signature{Volume: volume, Flags: markReleased}).write(dev, at); err != nil {
			return err
		}
	}
	return nil
}
