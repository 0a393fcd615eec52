package trace

import (
	"bytes"
	"slices"
	"time"
)

const (
	maxSectors = 1 << 16 // more than any one request moves
	maxDevice  = 255     // in a simulator's input
)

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

// fitsDiskSim wants times in order, some with a fraction, small device numbers,
// and counts of sectors.
func fitsDiskSim(rows []fields, _ int) bool {
	return hasFractionalTimes(rows, 0) && countsSectors(rows, 2, 3) && allAtMost(rows, 1, maxDevice)
}

// fitsTencent wants Unix times in seconds, and counts of sectors.
func fitsTencent(rows []fields, _ int) bool {
	return countsSectors(rows, 1, 2) && allUnixTimes(rows, 0, time.Second)
}

// fitsAlibaba wants Unix times in microseconds, or else whole sectors in bytes.
func fitsAlibaba(rows []fields, _ int) bool {
	return allUnixTimes(rows, 4, time.Microsecond) || inBytes(rows, 2, 3)
}

// fitsSystor wants whole sectors in bytes, or else Unix times with a fraction.
func fitsSystor(rows []fields, _ int) bool {
	const unixDigits = 10
	return inBytes(rows, 4, 5) || !slices.ContainsFunc(rows, func(row fields) bool { return bytes.IndexAny(row[0], ".,") != unixDigits })
}

// fitsSPC wants times in order, some with a fraction, and small unit numbers.
// These tell it from the many other tables with an R or a W in the fourth column.
func fitsSPC(rows []fields, _ int) bool {
	const maxUnit = 1 << 16
	return hasFractionalTimes(rows, 4) && allAtMost(rows, 0, maxUnit)
}

// fitsAny is for a layout whose rows could hardly parse by chance.
func fitsAny([]fields, int) bool { return true }

// isCacheRequest knows a row of Twitter's by the command before its last column.
func isCacheRequest(row fields) bool {
	n := row.filled()
	return n >= twitterColumns && isDecimal(row[0]) && (isOneOf(row[n-2], readCommands) || isOneOf(row[n-2], writeCommands))
}

// countsSectors reports whether a column of addresses and one of lengths look
// like sectors and not bytes.
func countsSectors(rows []fields, address, length int) bool {
	return !inBytes(rows, address, length) && allAtMost(rows, length, maxSectors)
}

func allAtMost(rows []fields, column int, limit uint64) bool {
	return !slices.ContainsFunc(rows, func(row fields) bool { return row.value(column) > limit })
}

// hasFractionalTimes wants a column that never decreases, with at least one fraction.
func hasFractionalTimes(rows []fields, column int) bool {
	var latest uint64
	fractional := false
	for _, row := range rows {
		now, err := readNanoseconds("time", row[column], time.Millisecond)
		if err != nil || now < latest {
			return false
		}
		latest, fractional = now, fractional || bytes.ContainsAny(row[column], ".,")
	}
	return fractional
}

// inBytes reports whether every address and length is a multiple of a sector.
func inBytes(rows []fields, address, length int) bool {
	return !slices.ContainsFunc(rows, func(row fields) bool {
		return row.value(address)%sectorSize != 0 || row.value(length)%sectorSize != 0
	})
}

// allUnixTimes wants times from the years 2001 to 2096.
func allUnixTimes(rows []fields, column int, tick time.Duration) bool {
	return !slices.ContainsFunc(rows, func(row fields) bool {
		seconds := row.value(column) / uint64(time.Second/tick)
		return seconds < 1e9 || seconds > 4e9
	})
}
