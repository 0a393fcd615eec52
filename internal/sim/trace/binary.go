package trace

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"
)

// binaryFormat is a headerless sequence of little-endian records.
type binaryFormat struct {
	name      string
	size      int
	tick      time.Duration
	hasWrites bool
	decode    func([]byte) (record, error)
	// plausible is what detection asks of a record besides that it decodes.
	plausible func([]byte) bool
}

var binaryFormats = []binaryFormat{
	{"vscsi", 32, time.Microsecond, true, decodeVscsi, func([]byte) bool { return true }},
	{"oracle", 24, time.Second, false, decodeOracle, plausibleOracle},
}

// matches allows for damage in a quarter of the records, which is better
// reported by their number.
func (f binaryFormat) matches(start []byte) bool {
	good, records := 0, len(start)/f.size
	for b := range slices.Chunk(start[:records*f.size], f.size) {
		if !f.plausible(b) {
			continue
		}
		if _, err := f.decode(b); err == nil {
			good++
		}
	}
	return good > 0 && 4*good >= 3*records
}

var (
	errVscsiVersion = errors.New("the version is not 0x0100")
	errOracleNext   = errors.New("the next access is neither -1 nor a request's number")
)

// decodeVscsi reads u32 serial, u32 bytes, u32 segments, u16 opcode,
// u16 version, u64 sector, u64 microseconds.
func decodeVscsi(b []byte) (record, error) {
	le := binary.LittleEndian
	if le.Uint16(b[14:]) != 0x0100 {
		return record{}, errVscsiVersion
	}
	return record{key: le.Uint64(b[16:]), ticks: le.Uint64(b[24:]), write: isSCSIWrite(le.Uint16(b[12:]))}, nil
}

// isSCSIWrite knows WRITE and WRITE AND VERIFY, in each length.
func isSCSIWrite(opcode uint16) bool {
	switch opcode {
	case 0x0a, 0x2a, 0xaa, 0x8a, 0x2e, 0xae, 0x8e:
		return true
	}
	return false
}

// decodeOracle reads u32 seconds, u64 id, u32 bytes, i64 next access.
func decodeOracle(b []byte) (record, error) {
	le := binary.LittleEndian
	if int64(le.Uint64(b[16:])) < -1 {
		return record{}, errOracleNext
	}
	return record{key: le.Uint64(b[4:]), ticks: uint64(le.Uint32(b))}, nil
}

// plausibleOracle stands in for the magic number that the format lacks. Eight
// bytes of text, in any encoding, make a larger number than maxRequests.
func plausibleOracle(b []byte) bool {
	const maxRequests = 1 << 35
	next := int64(binary.LittleEndian.Uint64(b[16:]))
	return next == -1 || next == math.MaxInt64 || 0 < next && next < maxRequests
}

type binaryParser struct {
	src    *bufio.Reader
	format binaryFormat
	number uint64 // of the last record read, from 1
}

func (p *binaryParser) next() (record, error) {
	p.number++
	rec, err := p.read()
	if err != nil && !errors.Is(err, io.EOF) {
		err = fmt.Errorf("%s record %d: %w", p.format.name, p.number, err)
	}
	return rec, err
}

func (p *binaryParser) read() (record, error) {
	b, err := p.src.Peek(p.format.size)
	if err != nil {
		if len(b) > 0 && errors.Is(err, io.EOF) {
			err = fmt.Errorf("truncated after %d of its %d bytes", len(b), p.format.size)
		}
		return record{}, err
	}
	rec, err := p.format.decode(b)
	if err != nil {
		return record{}, err
	}
	_, err = p.src.Discard(len(b))
	return rec, err
}
