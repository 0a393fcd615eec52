package trace

import "time"

// layout is a known kind of delimited text.
type layout struct {
	name      string
	columns   []column
	tick      time.Duration // 0 without times
	hasWrites bool
	unit      Unit   // of the key
	loose     string // the column, if any, whose text may contain the delimiter
	open      bool   // more columns may follow
	// anyHeader lets values show the layout even if a header does not call its
	// device a device.
	anyHeader bool
	// Without a header, one of these two tells the layout from others. marks
	// needs only one row of the right width, even a damaged one. fits is given
	// the sampled rows that parse, and how many did not.
	marks func(row fields) bool
	fits  func(rows []fields, damaged int) bool
}

const twitterColumns = 7

// layouts are tried in order.
var layouts = []layout{
	{
		name: "msr", tick: 100 * time.Nanosecond, hasWrites: true, unit: Bytes, anyHeader: true,
		columns: []column{
			{"timestamp", roleTime}, {"hostname", roleDeviceText}, {"disknumber", roleDevice}, {"type", roleReadWrite},
			{"offset", roleKey}, {"size", roleNumber}, {"responsetime", roleNumber},
		},
		marks: func(row fields) bool { return !isDecimal(row[1]) && (is(row[3], "read") || is(row[3], "write")) },
	},
	{
		name: "cloudphysics", tick: time.Second, hasWrites: true,
		columns: []column{{"version", roleNumber}, {"time", roleTime}, {"op", roleOpcode}, {"size", roleNumber}, {"lbn", roleKey}},
		fits:    fitsCloudPhysics,
	},
	{
		name: "systor", tick: time.Nanosecond, hasWrites: true, unit: Bytes,
		columns: []column{
			{"timestamp", roleSeconds}, {"response", roleOther}, {"iotype", roleAnswered}, {"lun", roleDevice},
			{"offset", roleKey}, {"size", roleNumber},
		},
		fits: fitsSystor,
	},
	{
		name: "alibaba", tick: time.Microsecond, hasWrites: true, unit: Bytes,
		columns: []column{
			{"deviceid", roleDevice}, {"opcode", roleReadWrite}, {"offset", roleKey}, {"length", roleNumber}, {"timestamp", roleTime},
		},
		fits: fitsAlibaba,
	},
	{
		name: "tencent", tick: time.Second, hasWrites: true,
		columns: []column{
			{"timestamp", roleTime}, {"offset", roleKey}, {"size", roleNumber}, {"iotype", roleWriteFlag}, {"volumeid", roleDevice},
		},
		fits: fitsTencent,
	},
	{
		name: "spc", tick: time.Nanosecond, hasWrites: true, open: true,
		columns: []column{
			{"asu", roleDevice}, {"lba", roleKey}, {"size", roleNumber}, {"opcode", roleReadWrite}, {"timestamp", roleSeconds},
		},
		fits: fitsSPC,
	},
	{
		name: "fiu", tick: time.Nanosecond, hasWrites: true, loose: "process",
		columns: []column{
			{"ts", roleTime}, {"pid", roleNumber}, {"process", roleOther}, {"lba", roleKey}, {"size", roleNumber},
			{"op", roleReadWrite}, {"major", roleDevice}, {"minor", roleDevice}, {"md", roleOther},
		},
		fits: fitsAny,
	},
	{
		name: "twitter", tick: time.Second, hasWrites: true, loose: "key",
		columns: []column{
			{"timestamp", roleTime}, {"key", roleTextKey}, {"keysize", roleNumber}, {"valuesize", roleNumber},
			{"clientid", roleOther}, {"operation", roleCommand}, {"ttl", roleNumber},
		},
		marks: isCacheRequest,
	},
	{
		name: "disksim", tick: time.Nanosecond, hasWrites: true,
		columns: []column{{"time", roleMillis}, {"device", roleDevice}, {"sector", roleKey}, {"count", roleNumber}, {"flags", roleDiskSimBits}},
		fits:    fitsDiskSim,
	},
	{
		name: "ssdsim", tick: time.Nanosecond, hasWrites: true, anyHeader: true,
		columns: []column{{"time", roleTime}, {"device", roleDevice}, {"sector", roleKey}, {"count", roleNumber}, {"read", roleReadFlag}},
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
