package nbd

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"
	"syscall"
	"testing"
)

func TestRefusals(t *testing.T) {
	const size = 1 << 40
	for _, tt := range []struct {
		name     string
		readOnly bool
		h        header
		want     status
	}{
		{"write past the end", false, header{cmd: cmdWrite, offset: size - 1, length: 2}, statusNoSpace},
		{"zero past the end", false, header{cmd: cmdWriteZeroes, offset: size, length: 1}, statusNoSpace},
		{"read past the end", false, header{cmd: cmdRead, offset: size - 1, length: 2}, statusInvalid},
		{"trim past the end", false, header{cmd: cmdTrim, offset: size, length: 1}, statusInvalid},
		{"read that wraps", false, header{cmd: cmdRead, offset: math.MaxUint64, length: 2}, statusInvalid},
		{"write that wraps", false, header{cmd: cmdWrite, offset: math.MaxUint64, length: 2}, statusNoSpace},
		{"negative offset", false, header{cmd: cmdWrite, offset: 1 << 63, length: 2}, statusNoSpace},
		{"unknown command", false, header{cmd: 99, length: 512}, statusInvalid},
		{"unknown flag", false, header{cmd: cmdWrite, flags: 1 << 15, length: 300_000}, statusInvalid},
		{"flag of another command", false, header{cmd: cmdTrim, flags: cmdFlagNoHole, length: 1}, statusInvalid},
		{"DF is not offered", false, header{cmd: cmdRead, flags: 1 << 2, length: 1}, statusInvalid},
		{"block status without a context", false, header{cmd: cmdBlockStatus, length: 1}, statusInvalid},
		{"read too long", false, header{cmd: cmdRead, length: maxPayload + 1}, statusInvalid},
		{"write too long", false, header{cmd: cmdWrite, length: maxPayload + 1}, statusInvalid},
		{"read-only write", true, header{cmd: cmdWrite, length: 512}, statusPerm},
		{"read-only trim", true, header{cmd: cmdTrim, length: 512}, statusPerm},
		{"read-only zero", true, header{cmd: cmdWriteZeroes, length: 512}, statusPerm},
	} {
		t.Run(tt.name, func(t *testing.T) {
			d := &memDisk{data: noise(512), size: size}
			calls := record(d)
			f := serve(t, fullDisk{d}, Options{ReadOnly: tt.readOnly})
			c := f.attach()
			c.do(tt.h, tt.want)
			if got := calls(); len(got) > 0 {
				t.Errorf("the backend was called: %v", got)
			}
			if f.logs.count("request refused") != 1 {
				t.Error("the refusal is not in the log")
			}
			c.expectContent(0, noise(512))
		})
	}
}

// record returns a function that lists d's calls so far, Size aside.
func record(d *memDisk) func() []call {
	var mu sync.Mutex // guards calls
	var calls []call
	d.hook = func(c call) error {
		mu.Lock()
		defer mu.Unlock()
		if c.method != "Size" {
			calls = append(calls, c)
		}
		return nil
	}
	return func() []call {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(calls)
	}
}

func TestBackendCalls(t *testing.T) {
	const (
		fua  = cmdFlagFUA
		huge = 4_294_966_784
		mib  = 1 << 20
	)
	synced := call{method: "Sync"}
	for _, tt := range []struct {
		name  string
		plain bool
		h     header
		want  []call
	}{
		{"read with FUA", false, header{cmd: cmdRead, flags: fua, offset: 3, length: 5}, []call{{"TryReadAt", 3, 5}}},
		{"inline write", false, header{cmd: cmdWrite, length: mib}, []call{{"TryWriteAt", 0, mib}}},
		{"inline write with FUA", false, header{cmd: cmdWrite, flags: fua, length: 5}, []call{{"TryWriteAt", 0, 5}, synced}},
		{"write with FUA", true, header{cmd: cmdWrite, flags: fua, length: 5}, []call{{"WriteAt", 0, 5}, synced}},
		{"long write with FUA", false, header{cmd: cmdWrite, flags: fua, offset: 100, length: mib + 1},
			[]call{{"TryWriteAt", 100, mib - 100}, {"TryWriteAt", mib, 101}, synced}},
		{"flush", false, header{cmd: cmdFlush, flags: fua}, []call{synced}},
		{"huge trim", false, header{cmd: cmdTrim, flags: fua, offset: 512, length: huge}, []call{{"Trim", 512, huge}, synced}},
		{"huge zero", false, header{cmd: cmdWriteZeroes, flags: fua, offset: 1, length: huge}, []call{{"Zero", 1, huge}, synced}},
		{"no hole", false, header{cmd: cmdWriteZeroes, flags: cmdFlagNoHole, length: 9}, []call{{"Provision", 0, 9}}},
		{"no hole by writing", true, header{cmd: cmdWriteZeroes, flags: cmdFlagNoHole, length: 9}, []call{{"WriteAt", 0, 9}}},
		{"empty read", false, header{cmd: cmdRead}, nil},
		{"empty write at the end", false, header{cmd: cmdWrite, offset: 1 << 40}, nil},
		{"empty trim", false, header{cmd: cmdTrim}, nil},
		{"empty zero", true, header{cmd: cmdWriteZeroes}, nil},
	} {
		t.Run(tt.name, func(t *testing.T) {
			d := &memDisk{size: 1 << 40}
			calls := record(d)
			var b Backend = fullDisk{d}
			if tt.plain {
				b = d
			}
			serve(t, b, Options{}).attach().do(tt.h, statusOK)
			if got := calls(); !slices.Equal(got, tt.want) {
				t.Errorf("got calls %v, want %v", got, tt.want)
			}
		})
	}
}

func TestTrimNeedsBackendSupport(t *testing.T) {
	serve(t, newMemDisk(512), Options{}).attach().do(header{cmd: cmdTrim, length: 512}, statusInvalid)
}

func TestReadOnlyExportNeverSyncs(t *testing.T) {
	d := newMemDisk(512)
	calls := record(d)
	serve(t, d, Options{ReadOnly: true}).attach().do(header{cmd: cmdFlush}, statusOK)
	if got := calls(); len(got) > 0 {
		t.Errorf("the backend was called: %v", got)
	}
}

func TestBackendErrors(t *testing.T) {
	const long = 3 << 20
	requests := []header{
		{cmd: cmdRead, offset: long - 1, length: 1},
		{cmd: cmdRead, length: long},
		{cmd: cmdWrite, offset: long - 1, length: 1},
		{cmd: cmdWrite, length: 2 * long}, // only a piece in the middle fails
		{cmd: cmdWrite, flags: cmdFlagFUA, length: 1},
		{cmd: cmdTrim, length: long},
		{cmd: cmdWriteZeroes, length: long},
		{cmd: cmdWriteZeroes, flags: cmdFlagNoHole, length: long},
		{cmd: cmdFlush},
	}
	for cause, want := range map[error]status{
		syscall.ENOSPC:         statusNoSpace,
		syscall.EDQUOT:         statusNoSpace,
		syscall.EFBIG:          statusNoSpace,
		syscall.EROFS:          statusPerm,
		syscall.EINVAL:         statusIO,
		errors.New("bad page"): statusIO,
	} {
		t.Run(cause.Error(), func(t *testing.T) {
			d := &memDisk{data: noise(512), size: 2 * long}
			d.hook = func(c call) error {
				if c.method == "Sync" || c.off+c.length == long {
					return fmt.Errorf("wrapped: %w", cause)
				}
				return nil
			}
			f := serve(t, fullDisk{d}, Options{})
			c := f.attach()
			for _, h := range requests {
				c.do(h, want)
			}
			c.expectContent(0, d.content())
			if got := f.logs.count("wrapped: " + cause.Error()); got != len(requests) {
				t.Errorf("the cause was logged %d times, want %d", got, len(requests))
			}
		})
	}
}

// shortDisk transfers fewer bytes than asked, and returns err.
type shortDisk struct {
	*memDisk
	missing int
	err     error
}

func (d shortDisk) ReadAt(p []byte, _ int64) (int, error)  { return len(p) - d.missing, d.err }
func (d shortDisk) WriteAt(p []byte, _ int64) (int, error) { return len(p) - d.missing, d.err }

func TestShortTransfers(t *testing.T) {
	for _, tt := range []struct {
		cmd     command
		missing int
		err     error
		want    status
	}{
		{cmdRead, 0, io.EOF, statusOK},
		{cmdRead, 1, io.EOF, statusIO},
		{cmdRead, 1, nil, statusIO},
		{cmdWrite, 1, nil, statusIO},
	} {
		c := serve(t, shortDisk{newMemDisk(512), tt.missing, tt.err}, Options{}).attach()
		c.do(header{cmd: tt.cmd, length: 512}, tt.want)
	}
}

func TestBadMagicDisconnects(t *testing.T) {
	f := serve(t, newMemDisk(512), Options{})
	c := f.attach()
	c.put(make([]byte, requestHeaderSize))
	c.expectClosed()
	if f.logs.count("bad request magic") != 1 {
		t.Error("the cause is not in the log")
	}
}
