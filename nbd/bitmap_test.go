package nbd

import (
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

// trackedDisk has a bitmap for each name that starts with "snap", unless gone is set.
// In each, the bytes from 100 to 300 and from 400 to 500 are dirty.
type trackedDisk struct {
	fullDisk
	open atomic.Int64
	gone atomic.Bool
}

func (*trackedDisk) Bitmaps() []string { return []string{"snap1", "snap2"} }

func (d *trackedDisk) OpenBitmap(name string) (dirtyFunc, func() error, error) {
	if !strings.HasPrefix(name, "snap") || d.gone.Load() {
		return nil, nil, fs.ErrNotExist
	}
	d.open.Add(1)
	return markRanges(nil), func() error { d.open.Add(-1); return nil }, nil
}

func markRanges(atEnd error) dirtyFunc {
	return func(_, _ int64, mark func(off, length int64) bool) error {
		if mark(100, 100) && mark(200, 100) && mark(400, 100) {
			return atEnd
		}
		return nil
	}
}

func descriptors(numbers ...uint32) (b []byte) {
	for _, n := range numbers {
		b = be.AppendUint32(b, n)
	}
	return b
}

func greetTracked(t *testing.T) (*trackedDisk, *client) {
	d := &trackedDisk{fullDisk: fullDisk{newMemDisk(4096)}}
	c := serve(t, d, Options{}).greet(flagFixedNewstyle)
	c.put(encodeOption(optStructuredReply, nil))
	c.expectOptionReply(optStructuredReply, repAck)
	return d, c
}

func TestBitmapDescriptors(t *testing.T) {
	for _, tt := range []struct {
		off, length int64
		room        int
		failure     error
		want        []uint32 // nil for the failure
	}{
		{0, 600, 9, nil, []uint32{100, 0, 200, 1, 100, 0, 100, 1, 100, 0}},
		{150, 300, 9, nil, []uint32{150, 1, 100, 0, 50, 1}},
		{0, 600, 1, nil, []uint32{100, 0}},
		{100, 500, 1, nil, []uint32{200, 1}},
		{310, 20, 1, nil, []uint32{20, 0}},
		{600, 1<<32 - 1, 1, nil, []uint32{1<<32 - 1, 0}},
		{350, 600, 9, syscall.EIO, []uint32{50, 0, 100, 1}},
		{500, 600, 9, syscall.EIO, nil},
	} {
		got, err := bitmap{dirty: markRanges(tt.failure)}.describe(make([]byte, tt.room*descriptorSize), tt.off, tt.length)
		if !slices.Equal(got, descriptors(tt.want...)) || (err != nil) != (tt.want == nil) {
			t.Errorf("%+v: got %x, %v", tt, got, err)
		}
	}
}

func TestBitmapQueries(t *testing.T) {
	const none, one, two = "\x00\x00\x00\x00", bitmapPrefix + "snap1", bitmapPrefix + "snap2"
	d, c := greetTracked(t)
	for _, tt := range []struct {
		opt     option
		queries []string
		want    string
	}{
		{optListMetaContext, nil, none + allocationContext + none + one + none + two},
		{optListMetaContext, []string{"qemu:"}, none + one + none + two},
		{optListMetaContext, []string{two, bitmapPrefix}, none + two + none + one},
		{optListMetaContext, []string{two, bitmapPrefix + "other"}, none + two},
		{optSetMetaContext, []string{"qemu:", bitmapPrefix, bitmapPrefix + "other"}, ""},
		{optSetMetaContext, []string{two, one, two}, "\x00\x00\x00\x02" + two + "\x00\x00\x00\x03" + one},
	} {
		if got := c.contexts(tt.opt, tt.queries...); got != tt.want {
			t.Errorf("%+v: got %q", tt, got)
		}
	}
	d.gone.Store(true)
	c.put(encodeOption(optGo, encodeInfo("")))
	c.expectOptionReply(optGo, repErrUnknown)

	d.gone.Store(false)
	var many []string
	for i := range maxBitmaps + 1 {
		many = append(many, fmt.Sprint(one, i))
	}
	c.put(encodeOption(optSetMetaContext, encodeMeta("", many...)))
	c.expectOptionReply(optSetMetaContext, repErrTooBig)
	if n := d.open.Load(); n != 0 {
		t.Errorf("the handshake has left %d bitmaps open", n)
	}
}

func TestBlockStatusHasAChunkForEachContext(t *testing.T) {
	d, c := greetTracked(t)
	c.contexts(optSetMetaContext, bitmapPrefix+"snap1", allocationContext)
	c.info(optGo, "")
	if n := d.open.Load(); n != 1 {
		t.Errorf("%d bitmaps are open, want 1", n)
	}
	c.send(header{cmd: cmdBlockStatus, cookie: 7, length: 350}, nil)
	const kind, done = uint32(chunkBlockStatus), uint32(chunkFlagDone) << 16
	c.expect(descriptors(magicChunk, kind, 0, 7, 12, allocationID, 350, stateHole|stateZero))
	c.expect(descriptors(magicChunk, done|kind, 0, 7, 28, firstBitmapID, 100, 0, 200, stateDirty, 50, 0))
	c.send(header{cmd: cmdDisc}, nil)
	c.expectClosed()
	eventually(t, "the bitmap to be closed", func() bool { return d.open.Load() == 0 })
}
