package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/klauspost/compress/zstd"
)

const (
	sectorSize = 512

	// regionSize is how much of the disk is written around each block that a trace touches.
	regionSize = 256 * kib
)

// blockTrace is a public trace, and the layout of its lines. The simulator's
// reader will not do for it, as that drops the length of a request.
type blockTrace struct {
	name, file     string
	headed         bool  // the first line names the columns
	sector, length int   // columns, from 0
	lengthUnit     int64 // bytes
}

var blockTraces = []blockTrace{
	{name: "cloudPhysics", file: "cloudPhysicsIO.csv.zst", headed: true, sector: 4, length: 3, lengthUnit: 1},
	{name: "P3", file: "P3.lis.zst", sector: 0, length: 1, lengthUnit: sectorSize},
	{name: "P6", file: "P6.lis.zst", sector: 0, length: 1, lengthUnit: sectorSize},
	{name: "DTRS", file: "DTRS100M.trace.zst", sector: 2, length: 3, lengthUnit: sectorSize},
}

// tracedRequest has the offsets of the first and last blocks that a request touches.
type tracedRequest struct{ first, last int64 }

// load returns up to limit requests of the trace in folder.
func (t blockTrace) load(folder string, limit int) ([]tracedRequest, error) {
	file, err := os.Open(filepath.Join(folder, t.file))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := zstd.NewReader(file)
	if err != nil {
		return nil, err
	}
	defer text.Close()
	requests, err := t.parse(text, limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Name(), err)
	}
	return requests, nil
}

func (t blockTrace) parse(text io.Reader, limit int) (requests []tracedRequest, err error) {
	lines := bufio.NewScanner(text)
	for n := 1; len(requests) < limit && lines.Scan(); n++ {
		if n == 1 && t.headed {
			continue
		}
		request, ok := t.parseLine(lines.Text())
		if !ok {
			return nil, fmt.Errorf("line %d is not a request: %q", n, lines.Text())
		}
		requests = append(requests, request)
	}
	if len(requests) == 0 && lines.Err() == nil {
		return nil, io.ErrUnexpectedEOF
	}
	return requests, lines.Err()
}

func (t blockTrace) parseLine(line string) (tracedRequest, bool) {
	columns := strings.Fields(strings.ReplaceAll(line, ",", " "))
	if len(columns) <= max(t.sector, t.length) {
		return tracedRequest{}, false
	}
	sector, sectorErr := strconv.ParseUint(columns[t.sector], 10, 32)
	length, lengthErr := strconv.ParseUint(columns[t.length], 10, 32)
	start := int64(sector) * sectorSize
	end := start + int64(length)*t.lengthUnit
	ok := sectorErr == nil && lengthErr == nil && start < end && end <= diskSize
	return tracedRequest{start / blockSize * blockSize, (end - 1) / blockSize * blockSize}, ok
}

// layOut returns the offset of each block in the regions that the requests
// touch, in a random order that is always the same. Written in that order,
// nearly every block becomes an extent of its own.
func layOut(requests []tracedRequest) (offsets []int64) {
	var regions []int64
	for _, r := range requests {
		for region := r.first / regionSize; region <= r.last/regionSize; region++ {
			regions = append(regions, region)
		}
	}
	slices.Sort(regions)
	for _, region := range slices.Compact(regions) {
		for off := region * regionSize; off < (region+1)*regionSize; off += blockSize {
			offsets = append(offsets, off)
		}
	}
	newRand().Shuffle(len(offsets), func(i, j int) { offsets[i], offsets[j] = offsets[j], offsets[i] })
	return offsets
}

// endBlocks returns the offsets of the first and last block of each request.
// No request in these traces is as long as a leaf, so those two blocks lead to
// every leaf that it needs.
func endBlocks(requests []tracedRequest) (offsets []int64) {
	for _, r := range requests {
		if offsets = append(offsets, r.first); r.last != r.first {
			offsets = append(offsets, r.last)
		}
	}
	return offsets
}
