package trace

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
)

// role is what a column of delimited text holds.
type role int

const (
	roleOther  role = iota // not read
	roleNumber             // checked only

	roleKey     // a number in the layout's unit
	roleTextKey // any text; the key is its hash

	roleDevice     // a number that is all or part of the device's name
	roleDeviceText // the same, but any text

	roleTime    // a whole number of the layout's ticks
	roleSeconds // with a fraction; the layout's tick is a nanosecond
	roleMillis  // the same in milliseconds

	roleOpcode      // a SCSI opcode in hex
	roleReadWrite   // "Read", "Write", "R" or "W"
	roleAnswered    // the same, or empty for a request that got no answer
	roleReadFlag    // 1 for a read, 0 for a write
	roleWriteFlag   // 1 for a write, 0 for a read
	roleDiskSimBits // flags in hex, of which the lowest is set for a read
	roleCommand     // a memcached command
)

type column struct {
	name string // as in a header, in lower case and with letters only
	role role
}

func (c column) isKey() bool    { return c.role == roleKey || c.role == roleTextKey }
func (c column) isDevice() bool { return c.role == roleDevice || c.role == roleDeviceText }

func (c column) read(field []byte, rec *record) (err error) {
	switch c.role {
	case roleOther:
	case roleNumber:
		_, err = number(c.name, field)
	case roleKey:
		rec.key, err = number(c.name, field)
	case roleTextKey:
		rec.key, err = readTextKey(field)
	case roleDevice:
		_, err = number(c.name, field)
		rec.device = rec.device.add(field)
	case roleDeviceText:
		rec.device = rec.device.add(field)
	case roleTime:
		rec.ticks, err = number(c.name, field)
	case roleSeconds:
		rec.ticks, err = readNanoseconds(c.name, field, time.Second)
	case roleMillis:
		rec.ticks, err = readNanoseconds(c.name, field, time.Millisecond)
	case roleOpcode:
		rec.write, err = readOpcode(field)
	case roleReadWrite:
		rec.write, err = readDirection(c.name, field)
	case roleAnswered:
		if rec.unanswered = len(field) == 0; !rec.unanswered {
			rec.write, err = readDirection(c.name, field)
		}
	case roleReadFlag, roleWriteFlag:
		if !is(field, "0") && !is(field, "1") {
			err = fmt.Errorf("the %s flag is %s, not 0 or 1", c.name, quote(field))
		}
		rec.write = is(field, "1") == (c.role == roleWriteFlag)
	case roleDiskSimBits:
		rec.write, err = readDiskSimBits(field)
	case roleCommand:
		if rec.write = isOneOf(field, writeCommands); !rec.write && !isOneOf(field, readCommands) {
			err = fmt.Errorf("the operation is %s, not a command such as get or set", quote(field))
		}
	}
	return err
}

var (
	readCommands  = []string{"get", "gets"}
	writeCommands = []string{"set", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr"}
)

func isOneOf(field []byte, words []string) bool {
	return slices.ContainsFunc(words, func(word string) bool { return is(field, word) })
}

// readTextKey refuses the signs of damage, since a damaged key would silently
// count as a new one.
func readTextKey(field []byte) (uint64, error) {
	switch {
	case len(field) == 0:
		return 0, errors.New("the key is empty")
	case !utf8.Valid(field):
		return 0, fmt.Errorf("the key %s is not UTF-8: save the trace as UTF-8", quote(field))
	case bytes.ContainsFunc(field, unicode.IsControl):
		return 0, fmt.Errorf("the key %s has a control character: remove it", quote(field))
	}
	return xxhash.Sum64(field), nil
}

func readDirection(name string, field []byte) (write bool, err error) {
	if write = is(field, "w") || is(field, "write"); !write && !is(field, "r") && !is(field, "read") {
		err = fmt.Errorf("the %s is %s, not Read, Write, R or W", name, quote(field))
	}
	return write, err
}

// readNanoseconds reads a count of units that may have a fraction, after a point
// or a comma. Floating point would lose the microseconds of a Unix time.
func readNanoseconds(name string, field []byte, unit time.Duration) (uint64, error) {
	whole, fraction := field, []byte(nil)
	if i := bytes.IndexAny(field, ".,"); i >= 0 {
		whole, fraction = field[:i], field[i+1:]
	}
	n, ok := decimal(whole)
	ok = (ok || len(whole) == 0 && len(fraction) > 0) && n < math.MaxUint64/uint64(unit)
	place := uint64(unit)
	n *= place
	for _, b := range fraction {
		ok = ok && isDigit(b)
		place /= 10
		n += uint64(b-'0') * place
	}
	if !ok {
		return 0, fmt.Errorf("the %s is %s, not a time such as 12.5", name, quote(field))
	}
	return n, nil
}

var errOpcode = errors.New("the op is not a SCSI opcode in hex")

func readOpcode(field []byte) (write bool, err error) {
	var opcode [1]byte
	if !decodeHex(opcode[:], field) {
		return false, errOpcode
	}
	return isSCSIWrite(uint16(opcode[0])), nil
}

func readDiskSimBits(field []byte) (write bool, err error) {
	var flags [4]byte
	if !decodeHex(flags[:], field) {
		return false, fmt.Errorf("the flags are %s, not a number in hex", quote(field))
	}
	return flags[3]&1 == 0, nil
}

// decodeHex fills dst, of at most four bytes, with a big-endian number.
func decodeHex(dst, field []byte) bool {
	zeros := [8]byte{'0', '0', '0', '0', '0', '0', '0', '0'}
	digits := zeros[:2*len(dst)]
	if len(field) == 0 || len(field) > len(digits) {
		return false
	}
	copy(digits[len(digits)-len(field):], field)
	_, err := hex.Decode(dst, digits)
	return err == nil
}
