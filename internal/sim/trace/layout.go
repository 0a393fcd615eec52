package trace

import (
	"encoding/hex"
	"errors"
	"fmt"
	"time"
)

// role is what a column of delimited text holds.
type role int

const (
	roleOther     role = iota // not read
	roleNumber                // checked only
	roleKey                   // the key as it is
	roleOffset                // bytes; the key is the sector
	roleTime                  // in the layout's ticks
	roleOpcode                // a SCSI opcode in hex
	roleReadWrite             // "Read" or "Write"
	roleReadFlag              // 1 for a read, 0 for a write
)

type column struct {
	name string // as in a header, in lower case and with letters only
	role role
}

// layout is a known kind of delimited text.
type layout struct {
	name      string
	columns   []column
	tick      time.Duration // 0 without times
	hasWrites bool
	// Without a header, one of these two tells the layout from others. marks
	// needs only one row of the right width, even a damaged one. fits is given
	// the sampled rows that parse, and how many did not.
	marks func(row fields) bool
	fits  func(rows []fields, damaged int) bool
}

var layouts = []layout{
	{
		name: "msr", tick: 100 * time.Nanosecond, hasWrites: true,
		columns: []column{
			{"timestamp", roleTime}, {"hostname", roleOther}, {"disknumber", roleNumber}, {"type", roleReadWrite},
			{"offset", roleOffset}, {"size", roleNumber}, {"responsetime", roleNumber},
		},
		marks: func(row fields) bool { return !isDecimal(row[1]) && (is(row[3], "read") || is(row[3], "write")) },
	},
	{
		name: "cloudphysics", tick: time.Second, hasWrites: true,
		columns: []column{{"version", roleNumber}, {"time", roleTime}, {"op", roleOpcode}, {"size", roleNumber}, {"lbn", roleKey}},
		fits:    fitsCloudPhysics,
	},
	{
		name: "ssdsim", tick: time.Nanosecond, hasWrites: true,
		columns: []column{{"time", roleTime}, {"device", roleNumber}, {"sector", roleKey}, {"count", roleNumber}, {"read", roleReadFlag}},
		fits:    fitsSSDSim,
	},
	{
		name:    "arc",
		columns: []column{{"sector", roleKey}, {"count", roleNumber}, {"unused", roleNumber}, {"request", roleNumber}},
		fits:    fitsARC,
	},
	{
		name:    "keys",
		columns: []column{{"key", roleKey}},
		marks:   func(fields) bool { return true },
	},
}

// maxSectors is more than any one request moves.
const maxSectors = 1 << 16

// value returns a column that is known to be a number.
func (f fields) value(i int) uint64 {
	n, _ := decimal(f[i])
	return n
}

// fitsCloudPhysics wants version 1 and, mostly, READ(10) or WRITE(10).
func fitsCloudPhysics(rows []fields, _ int) bool {
	transfers := 0
	for _, row := range rows {
		if row.value(0) != 1 {
			return false
		}
		if (is(row[2], "28") || is(row[2], "2a")) && row.value(3)%sectorSize == 0 {
			transfers++
		}
	}
	return 2*transfers > len(rows)
}

// fitsSSDSim wants times in order, small device numbers, and counts of sectors
// beside sector numbers too large to be counts themselves.
func fitsSSDSim(rows []fields, _ int) bool {
	const maxDevice = 255
	var highest uint64
	for i, row := range rows {
		if i > 0 && row.value(0) < rows[i-1].value(0) || row.value(1) > maxDevice || row.value(3) == 0 || row.value(3) > maxSectors {
			return false
		}
		highest = max(highest, row.value(2))
	}
	return highest > maxSectors
}

// fitsARC wants counts of sectors, and requests numbered from 0.
func fitsARC(rows []fields, damaged int) bool {
	for i, row := range rows {
		if n := row.value(3); n < uint64(i) || n > uint64(i+damaged) || row.value(1) == 0 || row.value(1) > maxSectors {
			return false
		}
	}
	return true
}

// tableFormat reads delimited text.
type tableFormat struct {
	delimiter byte
	columns   []column
	required  int // columns that a line must reach; the rest are trailing delimiters
	row       fields
}

func (t *tableFormat) parse(l line) (rec record, ok bool, err error) {
	t.row = t.row.columns(l.text, t.delimiter)
	if len(t.row) < t.required || t.row.filled() > len(t.columns) {
		return rec, false, fmt.Errorf("want %d columns, found %d", t.required, t.row.filled())
	}
	for i, c := range t.columns[:t.required] {
		if err := c.read(t.row[i], &rec); err != nil {
			return rec, false, fmt.Errorf("column %d: %w", i+1, err)
		}
	}
	return rec, true, nil
}

func (c column) read(field []byte, rec *record) (err error) {
	switch c.role {
	case roleOther:
	case roleNumber:
		_, err = number(c.name, field)
	case roleKey:
		rec.key, err = number(c.name, field)
	case roleOffset:
		rec.key, err = number(c.name, field)
		rec.key /= sectorSize
	case roleTime:
		rec.ticks, err = number(c.name, field)
	case roleOpcode:
		rec.write, err = readOpcode(field)
	case roleReadWrite:
		if rec.write = is(field, "write"); !rec.write && !is(field, "read") {
			err = fmt.Errorf("the type is %s, not Read or Write", quote(field))
		}
	case roleReadFlag:
		if rec.write = is(field, "0"); !rec.write && !is(field, "1") {
			err = fmt.Errorf("the read flag is %s, not 0 or 1", quote(field))
		}
	}
	return err
}

var errOpcode = errors.New("the op is not a SCSI opcode in hex")

func readOpcode(field []byte) (write bool, err error) {
	digits, opcode := [2]byte{'0', '0'}, [1]byte{}
	if len(field) == 0 || len(field) > len(digits) {
		return false, errOpcode
	}
	copy(digits[len(digits)-len(field):], field)
	if _, err := hex.Decode(opcode[:], digits[:]); err != nil {
		return false, errOpcode
	}
	return isSCSIWrite(uint16(opcode[0])), nil
}
