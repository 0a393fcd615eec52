package trace

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// Unit is what a column of addresses counts. Addresses in any unit become
// sectors, so a trace gives the same keys whichever it is written in.
type Unit string

// The units. Without one, the numbers are keys as they are.
const (
	Bytes   Unit = "bytes"
	Sectors Unit = "sectors" // of 512 bytes
	Blocks  Unit = "blocks"  // of 4 KiB
)

const (
	sectorSize      = 512
	sectorsPerBlock = 8
)

// Validate accepts the units above, and none.
func (u Unit) Validate() error {
	if !slices.Contains([]Unit{"", Bytes, Sectors, Blocks}, u) {
		return fmt.Errorf("--unit %q is unknown: choose from bytes, sectors, blocks", string(u))
	}
	return nil
}

// key converts an address in this unit.
func (u Unit) key(address uint64) (uint64, error) {
	switch u {
	case Bytes:
		return address / sectorSize, nil
	case Blocks:
		if address > math.MaxUint64/sectorsPerBlock {
			return 0, fmt.Errorf("block %d is beyond sector 2^64-1: check --unit", address)
		}
		return address * sectorsPerBlock, nil
	}
	return address, nil
}

// addressHeading reports whether a heading names an address, such as "offset"
// or "byte_offset", and the unit that it gives, if any.
func addressHeading(name string) (u Unit, isAddress bool) {
	if !strings.Contains(name, "offset") && !strings.Contains(name, "addr") && name != "position" && name != "pos" {
		return "", false
	}
	switch {
	case strings.Contains(name, "sector"), strings.Contains(name, "lba"), name == "logicalblockaddress":
		return Sectors, true
	case strings.Contains(name, "byte") && !strings.Contains(name, "kilo") && !strings.Contains(name, "mega"):
		return Bytes, true
	}
	return "", true
}
