package nbd

import (
	"bytes"
	"slices"
	"sync"
	"syscall"
	"testing"
)

// striped returns stripes of bytes that are not zero, and of zeros, in turn.
func striped(size, stripe int) []byte {
	p := noise(size)
	for i := range p {
		if p[i] |= 1; i/stripe%2 == 1 {
			p[i] = 0
		}
	}
	return p
}

func diskOf(content []byte) *memDisk { return &memDisk{data: content, size: int64(len(content))} }

func TestReadReportsHoles(t *testing.T) {
	const k = 1 << 10
	content := make([]byte, 128*k)
	content[0], content[12*k], content[64*k-1] = 1, 1, 1
	d := diskOf(content)
	calls := record(d)
	c := serve(t, fullDisk{d}, Options{}).attachStructured()
	cases := []struct {
		off, length int
		holes       []span
	}{
		{0, 4 * k, nil},
		{4 * k, 4 * k, []span{{0, 4 * k}}},
		{4*k + 1, 1, []span{{0, 1}}},
		{0, 16 * k, nil}, // too short to be worth a chunk
		{0, 128 * k, []span{{16 * k, 60 * k}, {64 * k, 128 * k}}},
		{16*k + 5, 48*k - 5, []span{{0, 44*k - 5}}},
	}
	for _, tt := range cases {
		a := c.ask(header{cmd: cmdRead, offset: uint64(tt.off), length: uint32(tt.length)}, statusOK)
		if !bytes.Equal(a.data, content[tt.off:][:tt.length]) || !slices.Equal(a.holes, tt.holes) {
			t.Errorf("%+v: got holes %v, or wrong data", tt, a.holes)
		}
	}
	if got := calls(); len(got) != len(cases) || slices.ContainsFunc(got, func(c call) bool { return c.method != "TryReadAt" }) {
		t.Errorf("want one inline call for each read, got %v", got)
	}
	c.ask(header{cmd: cmdRead}, statusOK)
	c.ask(header{cmd: cmdRead, offset: 128 * k, length: 1}, statusInvalid)
}

func TestLongStructuredReadIsReadOnce(t *testing.T) {
	content := striped(8*pieceSize, minHole) // more chunks than conn.heads holds
	for _, pool := range []bool{true, false} {
		d := diskOf(content)
		calls := record(d)
		f := serve(t, d, Options{})
		if !pool {
			f.exhaustPool()
		}
		h := header{cmd: cmdRead, offset: 100, length: uint32(len(content) - 100)}
		if a := f.attachStructured().ask(h, statusOK); !bytes.Equal(a.data, content[100:]) || len(a.holes) != 256 {
			t.Errorf("got %d holes, or wrong data", len(a.holes))
		}
		var read int64
		for _, c := range calls() {
			read += c.length
		}
		if s := f.commandStats("READ"); read != int64(h.length) || s.Requests != 1 || s.Bytes != uint64(h.length) {
			t.Errorf("read %d bytes for %d, and counted %+v", read, h.length, s)
		}
	}
}

func TestLaterPieceHoldsUpNothingAndMayFail(t *testing.T) {
	d := diskOf(striped(4*ownPieceSize, blockSize))
	released := make(chan struct{})
	release := sync.OnceFunc(func() { close(released) })
	defer release()
	d.hook = func(c call) error {
		if c.off == ownPieceSize {
			<-released
			return syscall.EIO
		}
		return nil
	}
	f := serve(t, d, Options{})
	f.exhaustPool()
	c := f.attachStructured()
	long := header{cmd: cmdRead, cookie: 1, length: 4 * ownPieceSize}
	c.send(long, nil)
	newReplyParser(t, c, true, long).next()
	c.ask(header{cmd: cmdRead, length: 1}, statusOK)
	release()
	c.collect(long, statusIO)
	c.ask(header{cmd: cmdRead, length: 1}, statusOK)
}

func TestStructuredReadDoesNotAllocate(t *testing.T) {
	c := serve(t, fullDisk{diskOf(striped(2*minHole, minHole))}, Options{}).attachStructured()
	reply := make([]byte, chunkHeaderSize+8+minHole+chunkHeaderSize+12)
	allocs := testing.AllocsPerRun(50, func() {
		c.send(header{cmd: cmdRead, length: 2 * minHole}, nil)
		c.get(reply)
	})
	if allocs != 0 {
		t.Errorf("%v allocations for a read", allocs)
	}
}
