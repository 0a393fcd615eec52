package dial

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/thinbd/thinbd/nbd"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestParse(t *testing.T) {
	for uri, want := range map[string]Target{
		"nbd://":                               {Network: "tcp", Address: "localhost:10809"},
		"nbd://host:1/db@monday":               {Network: "tcp", Address: "host:1", Export: "db@monday"},
		"nbd://[::1]//a%20b":                   {Network: "tcp", Address: "[::1]:10809", Export: "/a b"},
		"nbd+unix:///a?socket=/run/a+b%20c":    {Network: "unix", Address: "/run/a+b c", Export: "a"},
		"nbds://host?tls-certificates=pki":     {Network: "tcp", Address: "host:10809", TLS: TLS{Required: true, Certificates: "pki"}},
		"nbds://host?tls-verify-peer=false":    {Network: "tcp", Address: "host:10809", TLS: TLS{Required: true, TrustAnyone: true}},
		"nbds+unix://?socket=s&tls-hostname=h": {Network: "unix", Address: "s", TLS: TLS{Required: true, Hostname: "h"}},
	} {
		if got, err := Parse(uri); err != nil || got != want || !IsURI(uri) {
			t.Errorf("%s: got %+v, %v; want %+v", uri, got, err, want)
		}
	}
	for uri, want := range map[string]string{
		"nbd+vsock://1":                   "scheme",
		"nbd://host:65536":                "port",
		"nbd://host:x":                    "port",
		"nbd+unix:///a":                   "socket is missing",
		"nbd+unix://a?socket=s":           "three slashes",
		"nbd+unix:///?socket=%zz":         "escape",
		"nbd://host?socket=s":             "needs the scheme nbd+unix",
		"nbd://host?tls-certificates=pki": "needs the scheme nbds",
		"nbds://host?tls-psk-file=keys":   `"tls-psk-file"`,
		"nbds://host?tls-verify-peer=hm":  "true or false",
	} {
		if _, err := Parse(uri); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", uri, err, want)
		}
	}
	if IsURI("nbd:disk.img") || IsURI("./nbd://x") {
		t.Error("a file's name is taken for a URI")
	}
}

// oneFile is the exports of a server, and the backend of its only one.
type oneFile struct{ *os.File }

func (f oneFile) Size() (int64, error) { return f.Seek(0, io.SeekEnd) }
func (oneFile) Names() []string        { return []string{"a"} }

func (f oneFile) Open(name string, _ nbd.Client) (nbd.Export, error) {
	if name != "a" {
		return nbd.Export{}, fs.ErrNotExist
	}
	return nbd.Export{Name: name, Backend: f, Description: "a file", ReadOnly: true}, nil
}

func listen(t *testing.T) (net.Listener, Target) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	return listener, Target{Network: "tcp", Address: listener.Addr().String(), Export: "a"}
}

func TestDialOurOwnServer(t *testing.T) {
	path, content := filepath.Join(t.TempDir(), "disk"), bytes.Repeat([]byte{7}, 4096)
	must(t, os.WriteFile(path, content, 0o600))
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	server, err := nbd.NewMultiServer(oneFile{file}, nbd.Options{})
	must(t, err)
	listener, target := listen(t)
	go func() { _ = server.Serve(listener) }() // it ends with the shutdown
	defer func() { must(t, server.Shutdown(t.Context())) }()

	conn, err := Dial(t.Context(), target, Caller{Token: Token{1}, Label: strings.Repeat("€", 100)})
	must(t, err)
	defer conn.Close()
	if e := conn.Export; e.Size != 4096 || e.Description != "a file" || e.Flags&FlagReadOnly == 0 {
		t.Errorf("the export is %+v", e)
	}
	const requestMagic, simpleReplyBytes = 0x25609513, 16
	_, err = conn.Write(be.AppendUint32(append(be.AppendUint32(nil, requestMagic), make([]byte, 20)...), 4096))
	must(t, err)
	answer := make([]byte, simpleReplyBytes+len(content))
	if _, err := io.ReadFull(conn, answer); err != nil || !bytes.Equal(answer[simpleReplyBytes:], content) {
		t.Errorf("a read after the handshake gave other bytes (%v)", err)
	}

	if !Greets(t.Context(), target.Network, target.Address) {
		t.Error("the server is not recognised")
	}
	target.Export = "b"
	if _, err := Dial(t.Context(), target, Caller{}); !errors.Is(err, ErrNoExport) {
		t.Errorf("a missing export: %v", err)
	}
	target.TLS.Required = true
	if _, err := Dial(t.Context(), target, Caller{}); err == nil || !strings.Contains(err.Error(), "does not offer TLS") {
		t.Errorf("TLS from a server without it: %v", err)
	}
}

func TestALongLabelIsCutBetweenCharacters(t *testing.T) {
	label := Caller{Label: strings.Repeat("€", 100)}.encode()[len(Token{}):]
	if len(label) != 126 || !utf8.Valid(label) {
		t.Errorf("the label is %q", label)
	}
}

func TestDialWaitsForASilentServerUntilItsContextEnds(t *testing.T) {
	listener, target := listen(t)
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			cancel()
			_, _ = io.Copy(io.Discard, conn) // until the client hangs up
		}
	}()
	if _, err := Dial(ctx, target, Caller{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

// script is a server that says its piece, whatever it is told.
type script struct {
	net.Conn
	says io.Reader
}

func (s script) Read(p []byte) (int, error) { return s.says.Read(p) }
func (script) Write(p []byte) (int, error)  { return len(p), nil }

func shakeWith(says string) (Export, error) {
	h := handshake{conn: script{says: strings.NewReader(says)}, caller: Caller{Token: Token{1}}}
	return h.run("a", nil)
}

func replyText(option, kind uint32, data string) string {
	header := be.AppendUint32(be.AppendUint32(be.AppendUint64(nil, magicReply), option), kind)
	return string(be.AppendUint32(header, uint32(len(data)))) + data
}

const sizeAndFlags = "\x00\x00\x00\x00\x00\x00\x10\x00\x00\x01"

// stranger is how a server that is not thinbd begins.
var stranger = "NBDMAGICIHAVEOPT\x00\x03" + replyText(optCaller, repErrUnsupported, "what?")

func TestOtherServers(t *testing.T) {
	info, ack := func(data string) string { return replyText(optGo, repInfo, data) }, replyText(optGo, repAck, "")
	for name, says := range map[string]string{
		"unknown information": stranger + info("\x00\x63?") + info("\x00\x00"+sizeAndFlags) + ack,
		"no NBD_OPT_GO":       stranger + replyText(optGo, repErrUnsupported, "") + sizeAndFlags,
		"not fixed newstyle":  "NBDMAGICIHAVEOPT\x00\x00" + sizeAndFlags + strings.Repeat("\x00", paddingBytes),
	} {
		if got, err := shakeWith(says); err != nil || got != (Export{Size: 4096, Flags: 1}) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
	for says, want := range map[string]string{
		"SSH-2.0-OpenSSH": "not an NBD server",
		"NBDMAGIC\x00\x00\x42\x02\x81\x86\x12\x53..": "oldstyle",
		stranger + ack:                                       "does not follow",
		stranger + info("\x00"):                              "does not follow",
		stranger + info("\x00\x03\x01"):                      "does not follow",
		stranger + info("\x00\x00\xff"+sizeAndFlags[1:]):     "does not follow",
		stranger + replyText(optGo, repErrTLSRequired, ""):   "requires TLS",
		stranger + replyText(optGo, repError|2, "not today"): "not today",
	} {
		if _, err := shakeWith(says); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", says, err, want)
		}
	}
}

func FuzzHandshake(f *testing.F) {
	f.Add(stranger + replyText(optGo, repInfo, "\x00\x00"+sizeAndFlags) + replyText(optGo, repAck, ""))
	f.Fuzz(func(t *testing.T, says string) {
		if export, err := shakeWith(says); err == nil && export.Size < 0 {
			t.Errorf("accepted %+v", export)
		}
	})
}
