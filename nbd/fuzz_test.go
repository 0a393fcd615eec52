package nbd

import (
	"bytes"
	"crypto/tls"
	"math"
	"net"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"
)

// script is a client that has sent everything already and takes every reply.
type script struct {
	net.Conn
	in     *bytes.Reader
	out    bytes.Buffer
	closed chan struct{}
}

func (s *script) Read(p []byte) (int, error)     { return s.in.Read(p) }
func (s *script) Write(p []byte) (int, error)    { return s.out.Write(p) }
func (s *script) Close() error                   { close(s.closed); return nil }
func (*script) RemoteAddr() net.Addr             { return nil }
func (*script) SetDeadline(time.Time) error      { return nil }
func (*script) SetWriteDeadline(time.Time) error { return nil }

// play returns what the server sends, and checks that it keeps nothing.
func play(t *testing.T, s *Server, input []byte) *bytes.Buffer {
	client := &script{in: bytes.NewReader(input), closed: make(chan struct{})}
	c := newConn(s, client, 1)
	go func() { c.serve(); c.sock.close() }()
	select {
	case <-client.closed:
	case <-time.After(patience):
		t.Fatal("the connection does not end")
	}
	if c.inFlight != 0 || c.borrowed != 0 || len(c.queue) != 0 || len(s.workerSlots) != 0 {
		t.Fatalf("left behind: %d requests, %d bytes, %d replies, %d workers", c.inFlight, c.borrowed, len(c.queue), len(s.workerSlots))
	}
	if c.own != nil && !slices.Equal(c.own.free, []span{{inputSize, inputSize + allowance}}) {
		t.Fatalf("of the allowance, only %v is free", c.own.free)
	}
	return &client.out
}

func FuzzHandshake(f *testing.F) {
	fixed, start := []byte{0, 0, 0, 3}, encodeOption(optGo, encodeInfo("", infoName))
	for _, seed := range [][][]byte{
		{fixed, start},
		{fixed, encodeOption(optList, nil), encodeOption(optInfo, encodeInfo("other")), encodeOption(optAbort, nil)},
		{fixed, encodeOption(optStructuredReply, nil), encodeOption(optListMetaContext, encodeMeta("", "base:")),
			encodeOption(optSetMetaContext, encodeMeta("disk", "a:b", allocationContext)), start},
		{fixed, encodeOption(optSetMetaContext, []byte("\x00\x00\x00\x00\xff\xff\xff\xff")), encodeOption(99, []byte("x"))},
		{fixed, encodeOption(optStartTLS, []byte{1}), encodeOption(optStartTLS, nil), start},
		{fixed, encodeOption(optGo, make([]byte, maxOptionSize+1)), start},
		{fixed, []byte("IHAVEOPT\x00\x00\x00\x07\xff\xff\xff\xff")},
		{{0, 0, 0, 1}, encodeOption(optExportName, []byte("disk"))},
		{{0, 0, 0, 0}, encodeOption(optGo, nil), encodeInfo("default")},
		{{0, 0, 0, 4}, start},
		{fixed, encodeKeeper(1, "/dev/nbd0 on \x1b[2Jhöst"), encodeKeeper(2, ""), start},
		{fixed, encodeKeeper(1, "\xff"), encodeOption(optKeeper, make([]byte, tokenSize-1)), start},
		{fixed, encodeOption(optKeeper, make([]byte, tokenSize+maxLabelSize+1)), encodeKeeper(1, "a"), encodeOption(optExportName, nil)},
	} {
		f.Add(slices.Concat(seed...), false)
		f.Add(slices.Concat(seed...), true)
	}
	config, _ := testTLS(f)
	f.Fuzz(func(t *testing.T, input []byte, needsTLS bool) {
		d := newMemDisk(blockSize)
		calls := record(d)
		s, err := NewServer(fullDisk{d}, Options{Name: "disk", TLS: map[bool]*tls.Config{true: config}[needsTLS]})
		must(t, err)
		out := play(t, s, input)
		if greeting := out.Next(18); string(greeting) != "NBDMAGICIHAVEOPT\x00\x03" {
			t.Fatalf("greeting %q", greeting)
		}
		attached := checkOptionReplies(t, input, out, needsTLS)
		if attached && needsTLS || !attached && len(calls()) > 0 {
			t.Fatalf("attached: %t, with calls %v", attached, calls())
		}
	})
}

// checkOptionReplies demands one final reply to each whole option, in order,
// and reports whether transmission began.
func checkOptionReplies(t *testing.T, input []byte, out *bytes.Buffer, needsTLS bool) bool {
	goNBD := slices.Concat([]byte{0, 0, 0, 0}, encodeOption(optGo, nil))
	if body, ok := bytes.CutPrefix(input, goNBD); ok {
		input = nil
		if rest, ok := bytes.CutPrefix(body, encodeInfo("default")); ok {
			input = slices.Concat(goNBD[:4], encodeOption(optGo, encodeInfo("default")), rest)
		}
	}
	var rest []byte
	if len(input) >= 4 && be.Uint32(input) < 4 {
		rest = input[4:]
	}
	for range maxOptions {
		if len(rest) < 16 || string(rest[:8]) != "IHAVEOPT" || int(be.Uint32(rest[12:])) > len(rest)-16 {
			break
		}
		opt, data := option(be.Uint32(rest[8:])), rest[16:][:be.Uint32(rest[12:])]
		rest = rest[16+len(data):]
		if opt == optExportName {
			if !needsTLS && slices.Contains([]string{"", "disk", "default"}, string(data)) {
				if got := string(out.Next(10)); got != description(blockSize, 0x96d) {
					t.Fatalf("EXPORT_NAME got %x", got)
				}
				return true
			}
			break
		}
		final := finalOptionReply(t, out, opt)
		if needsTLS && opt != optAbort && opt != optStartTLS && final != repErrTLSRequired {
			t.Fatalf("option %d got %#x before TLS", opt, final)
		}
		if opt == optKeeper && !needsTLS {
			checkKeeperReply(t, data, final)
		}
		if final == repAck && (opt == optGo || opt == optStartTLS) {
			return opt == optGo
		}
		if opt == optAbort {
			break
		}
	}
	if out.Len() > 0 {
		t.Fatalf("%.40x answers no option", out.Bytes())
	}
	return false
}

func checkKeeperReply(t *testing.T, data []byte, final optionReply) {
	want := repErrInvalid
	if len(data) >= 16 && len(data) <= 16+128 && utf8.Valid(data[16:]) {
		want = repAck
	}
	if final != want {
		t.Fatalf("the keeper's option with %.200q got %#x, want %#x", data, final, want)
	}
	if k, err := parseKeeper(data); err == nil && (k.label == "" || len(k.label) > 128 || strings.ContainsFunc(k.label, unicode.IsControl)) {
		t.Fatalf("%q gives the label %q", data, k.label)
	}
}

func finalOptionReply(t *testing.T, out *bytes.Buffer, opt option) optionReply {
	for {
		b := out.Next(20)
		if len(b) < 20 || be.Uint64(b) != magicOptionReply || option(be.Uint32(b[8:])) != opt {
			t.Fatalf("option %d got %x", opt, b)
		}
		kind, n := optionReply(be.Uint32(b[12:])), int(be.Uint32(b[16:]))
		if len(out.Next(n)) < n || n > maxStringSize || kind == repAck && n > 0 {
			t.Fatalf("option %d got reply %#x with a bad length of %d", opt, kind, n)
		}
		if kind == repAck || kind >= 1<<31 {
			return kind
		}
	}
}

// The bits of FuzzRequests' mode.
const (
	modeStructured = 1 << iota
	modeReadOnly
	modePlainBackend
	modeNoPool
	modes
)

const fuzzDiskSize = pieceSize + 64<<10

func FuzzRequests(f *testing.F) {
	encode := func(requests ...header) (b []byte) {
		for _, h := range requests {
			if b = h.appendTo(b); h.cmd == cmdWrite && h.length < blockSize {
				b = append(b, noise(int(h.length))...)
			}
		}
		return b
	}
	for _, seed := range [][]byte{
		encode(header{cmd: cmdRead, offset: 3, length: fuzzDiskSize - 3}, header{cmd: cmdRead}, header{cmd: cmdFlush},
			header{cmd: cmdBlockStatus, length: fuzzDiskSize}, header{cmd: cmdBlockStatus, flags: cmdFlagReqOne, length: 9000}),
		encode(header{cmd: cmdWrite, flags: cmdFlagFUA, offset: 4090, length: 20}, header{cmd: cmdTrim, length: 8192},
			header{cmd: cmdWriteZeroes, flags: cmdFlagFastZero, length: 1},
			header{cmd: cmdWriteZeroes, flags: cmdFlagNoHole, offset: 1, length: pieceSize + 1},
			header{cmd: cmdDisc}, header{cmd: cmdFlush}),
		encode(header{cmd: cmdWrite, offset: math.MaxUint64, length: 2}, header{cmd: cmdRead, length: math.MaxUint32},
			header{cmd: 99}, header{cmd: cmdFlush, flags: 1 << 9}, header{cmd: cmdWrite, length: pieceSize}),
	} {
		for mode := range byte(modes) {
			f.Add(seed, mode)
		}
	}
	content := striped(fuzzDiskSize, 24<<10)
	f.Fuzz(func(t *testing.T, stream []byte, mode byte) {
		d := &memDisk{data: slices.Clone(content), size: fuzzDiskSize}
		calls := record(d)
		var b Backend = fullDisk{d}
		if mode&modePlainBackend != 0 {
			b = d
		}
		s, err := NewServer(b, Options{ReadOnly: mode&modeReadOnly != 0})
		must(t, err)
		if mode&modeNoPool != 0 {
			s.pool.arena = &arena{}
		}
		options := []option{optGo}
		input := []byte{0, 0, 0, 3}
		if mode&modeStructured != 0 {
			options = []option{optStructuredReply, optSetMetaContext, optGo}
			input = slices.Concat(input, encodeOption(optStructuredReply, nil), encodeOption(optSetMetaContext, encodeMeta("", allocationContext)))
		}
		stream, requests, whole := numberRequests(stream)
		out := play(t, s, slices.Concat(input, encodeOption(optGo, encodeInfo("")), stream))
		out.Next(18)
		for _, opt := range options {
			finalOptionReply(t, out, opt)
		}
		p := newReplyParser(t, out, mode&modeStructured != 0, requests...)
		for p.next() {
		}

		changed := false
		for _, c := range calls() {
			changed = changed || !slices.Contains([]string{"ReadAt", "TryReadAt", "Extent"}, c.method)
			if c.off < 0 || c.off+c.length > fuzzDiskSize || c.length <= 0 && c.method != "Sync" || changed && mode&modeReadOnly != 0 {
				t.Fatalf("backend call %v", c)
			}
		}
		for _, h := range requests[:whole] {
			a := p.answers[h.cookie]
			if !a.done || (a.status == statusOK) != acceptable(h, mode) || a.status == statusIO {
				t.Fatalf("%+v got %v (complete: %t)", h, a.status, a.done)
			}
			if len(a.data) > 0 && !changed && !bytes.Equal(a.data, content[h.offset:][:h.length]) {
				t.Fatalf("%+v got wrong data", h)
			}
		}
	})
}

// numberRequests gives the requests in a stream distinct cookies, and ends it
// after so many that their replies stay small. All but the last are whole.
func numberRequests(input []byte) (stream []byte, requests []header, whole int) {
	stream = slices.Clone(input)
	for rest := stream; len(rest) >= requestHeaderSize; whole++ {
		if whole == 32 {
			return stream[:len(stream)-len(rest)], requests, whole
		}
		be.PutUint64(rest[8:], uint64(whole))
		h, err := parseHeader(rest)
		if err != nil || h.cmd == cmdDisc {
			break
		}
		requests, rest = append(requests, h), rest[requestHeaderSize:]
		if h.cmd == cmdWrite {
			if int(h.length) > len(rest) {
				break
			}
			rest = rest[h.length:]
		}
	}
	return stream, requests, whole
}

// acceptable reports whether a request has to succeed.
func acceptable(h header, mode byte) bool {
	inRange := h.offset <= fuzzDiskSize && h.offset+uint64(h.length) <= fuzzDiskSize
	writable, full, flags := mode&modeReadOnly == 0, mode&modePlainBackend == 0, h.flags&^cmdFlagFUA
	switch h.cmd {
	case cmdFlush:
		return flags == 0
	case cmdRead:
		return inRange && flags == 0
	case cmdWrite:
		return inRange && flags == 0 && writable
	case cmdTrim:
		return inRange && flags == 0 && writable && full
	case cmdWriteZeroes:
		return inRange && writable && (flags&^cmdFlagNoHole == 0 || flags == cmdFlagFastZero && full)
	case cmdBlockStatus:
		return inRange && flags&^cmdFlagReqOne == 0 && full && mode&modeStructured != 0 && h.length > 0
	}
	return false
}
