package nbd

import (
	"errors"
	"maps"
	"strings"
	"testing"
)

func description(size uint64, flags uint16) string {
	return string(be.AppendUint16(be.AppendUint64(nil, size), flags))
}

func TestGoDescribesExport(t *testing.T) {
	d := newMemDisk(8192)
	for _, tt := range []struct {
		name     string
		backend  Backend
		readOnly bool
		flags    uint16
	}{
		{"plain", d, false, 0x94d},
		{"with trim", fullDisk{d}, false, 0x96d},
		{"read-only", fullDisk{d}, true, 0x10f},
	} {
		t.Run(tt.name, func(t *testing.T) {
			f := serve(t, tt.backend, Options{Name: "disk", ReadOnly: tt.readOnly})
			want := map[uint16]string{
				infoExport:    description(8192, tt.flags),
				infoName:      "disk",
				infoBlockSize: "\x00\x00\x00\x01\x00\x00\x10\x00\x02\x00\x00\x00",
			}
			for _, name := range []string{"", "default", "disk"} {
				c := f.greet(flagFixedNewstyle)
				for _, opt := range []option{optInfo, optGo} {
					if got := c.info(opt, name, 999, infoName); !maps.Equal(got, want) {
						t.Errorf("option %d for %q: got %x, want %x", opt, name, got, want)
					}
				}
				c.expectContent(0, make([]byte, 512))
			}
		})
	}
}

func TestExportNamePadsUnlessNoZeroes(t *testing.T) {
	f := serve(t, newMemDisk(8192), Options{})
	for flags, padding := range map[uint32]int{0: 124, flagFixedNewstyle: 124, flagFixedNewstyle | flagNoZeroes: 0} {
		c := f.greet(flags)
		// The request in the same packet must survive the change of phase.
		c.put(header{cmd: cmdFlush, cookie: 7}.appendTo(encodeOption(optExportName, nil)))
		c.expect(append([]byte(description(8192, 0x94d)), make([]byte, padding)...))
		c.expectReply(7, statusOK)
	}
}

func TestListAndAbort(t *testing.T) {
	c := serve(t, newMemDisk(0), Options{Name: "disk"}).greet(flagFixedNewstyle)
	c.put(encodeOption(optList, nil))
	if got := c.expectOptionReply(optList, repServer); string(got) != "\x00\x00\x00\x04disk" {
		t.Errorf("listed %q", got)
	}
	c.expectOptionReply(optList, repAck)
	c.put(encodeOption(optAbort, []byte("ignored")))
	c.expectOptionReply(optAbort, repAck)
	c.expectClosed()
}

func TestRefusedOptionLeavesHandshakeUsable(t *testing.T) {
	for _, tt := range []struct {
		name string
		opt  option
		data []byte
		want optionReply
	}{
		{"unknown", 999, []byte("data"), repErrUnsup},
		{"unknown and long", 999, make([]byte, 1<<20), repErrUnsup},
		{"list with data", optList, []byte{0}, repErrInvalid},
		{"unknown export", optGo, encodeInfo("other"), repErrUnknown},
		{"empty", optGo, nil, repErrInvalid},
		{"name past the option", optGo, []byte{0xff, 0xff, 0xff, 0xff, 0, 0}, repErrInvalid},
		{"name too long", optInfo, encodeInfo(strings.Repeat("n", maxStringSize+1)), repErrInvalid},
		{"requests missing", optGo, []byte{0, 0, 0, 0, 0, 1}, repErrInvalid},
		{"trailing byte", optGo, append(encodeInfo(""), 0), repErrInvalid},
		{"TLS is not set up", optStartTLS, nil, repErrUnsup},
		{"structured replies with data", optStructuredReply, []byte{0}, repErrInvalid},
		{"queries missing", optListMetaContext, []byte{0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff}, repErrInvalid},
		{"byte after the queries", optListMetaContext, append(encodeMeta("", "a:b"), 0), repErrInvalid},
		{"queries too big", optListMetaContext, make([]byte, maxOptionSize+1), repErrTooBig},
		{"too big", optGo, make([]byte, maxOptionSize+1), repErrTooBig},
	} {
		t.Run(tt.name, func(t *testing.T) {
			c := serve(t, newMemDisk(512), Options{}).greet(flagFixedNewstyle)
			c.put(encodeOption(tt.opt, tt.data))
			c.expectOptionReply(tt.opt, tt.want)
			c.info(optGo, "")
			c.expectContent(0, make([]byte, 512))
		})
	}
}

func TestHandshakeDisconnects(t *testing.T) {
	for _, tt := range []struct {
		logged string
		flags  uint32
		send   []byte
	}{
		{"unknown client flags", 1 << 2, nil},
		{"bad option magic", 1, make([]byte, optionHeaderSize)},
		{"no export is named", 1, encodeOption(optExportName, []byte("other"))},
		{"is longer than 4096", 1, []byte("IHAVEOPT\x00\x00\x00\x01\xff\xff\xff\xff")},
	} {
		t.Run(tt.logged, func(t *testing.T) {
			f := serve(t, newMemDisk(0), Options{})
			c := f.greet(tt.flags)
			c.put(tt.send)
			c.expectClosed()
			if f.logs.count(tt.logged) != 1 {
				t.Error("the cause is not in the log")
			}
		})
	}
}

func TestOptionCountIsLimited(t *testing.T) {
	c := serve(t, newMemDisk(0), Options{}).greet(flagFixedNewstyle)
	for range maxOptions {
		c.put(encodeOption(999, nil))
		c.expectOptionReply(999, repErrUnsup)
	}
	c.expectClosed()
}

func TestNewConnectionsSeeGrowth(t *testing.T) {
	d := newMemDisk(8192)
	d.size = 4096
	f := serve(t, d, Options{})
	old := f.attach()
	d.grow(8192)
	f.attach().expectContent(4096, make([]byte, 4096))
	old.do(header{cmd: cmdRead, offset: 4096, length: 4096}, statusInvalid)
}

func TestSizeFailure(t *testing.T) {
	d := newMemDisk(0)
	d.hook = func(call) error { return errors.New("disk is gone") }
	f := serve(t, d, Options{})
	c := f.greet(flagFixedNewstyle)
	c.put(encodeOption(optGo, encodeInfo("")))
	c.expectOptionReply(optGo, repErrUnknown)
	if f.logs.count("disk is gone") != 1 {
		t.Error("the cause is not in the log")
	}
}
