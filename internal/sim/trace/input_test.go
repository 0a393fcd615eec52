package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func compress(w io.WriteCloser, data string) {
	_, err := io.WriteString(w, data)
	if err := errors.Join(err, w.Close()); err != nil {
		panic(err)
	}
}

func gzipped(data string) string {
	var b bytes.Buffer
	compress(gzip.NewWriter(&b), data)
	return b.String()
}

func zstded(data string) string {
	var b bytes.Buffer
	w, err := zstd.NewWriter(&b, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1))
	if err != nil {
		panic(err)
	}
	compress(w, data)
	return b.String()
}

func encoded(enc encoding.Encoding) func(string) string {
	return func(text string) string {
		data, err := enc.NewEncoder().String(text)
		if err != nil {
			panic(err)
		}
		return data
	}
}

var utf16LE = encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM))

func replaced(pattern, with string) func(string) string {
	re := regexp.MustCompile(pattern)
	return func(text string) string { return re.ReplaceAllString(text, with) }
}

func TestSavedAnotherWay(t *testing.T) {
	for name, save := range map[string]func(string) string{
		"byte-order mark":       encoded(unicode.UTF8BOM),
		"UTF-16LE":              utf16LE,
		"UTF-16BE":              encoded(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE without mark": encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-16BE without mark": encoded(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32":                encoded(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"CRLF":                  replaced(`\n`, "\r\n"),
		"CR":                    replaced(`\n`, "\r"),
		"semicolons":            replaced(`[ ,]+`, ";"),
		"tabs":                  replaced(`[ ,]+`, "\t"),
		"spaces after commas":   replaced(`,`, ", "),
		"quotes":                replaced(`[^ ,\n]+`, `"$0"`),
		"trailing spaces":       replaced(`\n`, " \t\n"),
		"upper case":            strings.ToUpper,
		"title":                 replaced(`\A`, "Disk trace, taken 2024-01-05\n"),
		"title in a code page":  func(s string) string { return "R\xe9sum\xe9\n" + s },
		"title and comment":     replaced(`\A`, "Trace of day 3\n\n# 1 2 3\n"),
		"blank lines":           replaced(`(?m)^`, "\n  \n"),
		"empty rows":            replaced(`\n`, "\n,,,\n"),
		"a buffer of blanks":    func(s string) string { return strings.Repeat("\n", bufferSize-2) + s },
		"gzip of UTF-16":        func(s string) string { return gzipped(utf16LE(s)) },
	} {
		t.Run(name, func(t *testing.T) {
			for _, s := range textSamples {
				s.check(t, iotest.OneByteReader(strings.NewReader(save(s.data))), Options{})
			}
		})
	}
}

func TestLastLineNeedsNoEnding(t *testing.T) {
	for _, s := range textSamples {
		if !s.info.Leaves {
			s.check(t, strings.NewReader(strings.TrimSuffix(s.data, "\n")), Options{})
		}
	}
}

func TestCRLFSplitBetweenReads(t *testing.T) {
	got, err := io.ReadAll(&newlineReader{src: iotest.OneByteReader(strings.NewReader("a\r\nb\rc\n\r\n"))})
	if err != nil || string(got) != "a\nb\nc\n\n" {
		t.Errorf("got %q, error %v", got, err)
	}
}

func TestCompressed(t *testing.T) {
	for _, pack := range []func(string) string{gzipped, zstded} {
		for _, s := range samples {
			s.check(t, strings.NewReader(pack(s.data)), Options{})
			s.check(t, strings.NewReader(pack(s.data[:5])+pack(s.data[5:])), Options{})
		}
	}
}

func TestTruncatedCompression(t *testing.T) {
	var long strings.Builder
	for i := range 50000 {
		fmt.Fprintln(&long, i*7919)
	}
	for name, pack := range map[string]func(string) string{"gzip": gzipped, "zstd": zstded} {
		want := "the " + name + " data is truncated"
		short := pack("900100\n8\n")
		for size := 4; size < len(short); size++ {
			wantError(t, short[:size], Options{}, want)
		}
		data := pack(long.String())
		requests, _, err := readAll(strings.NewReader(data[:len(data)*3/4]), Options{})
		if want := fmt.Sprintf("line %d: %s", len(requests)+1, want); err == nil || err.Error() != want {
			t.Errorf("got error %v, want %q", err, want)
		}
		if last := len(requests) - 1; last < 0 || requests[last].Key != uint64(last)*7919 {
			t.Errorf("%s: request %d is not a whole line", name, last)
		}
		wantError(t, data[:len(data)-1]+string(^data[len(data)-1]), Options{}, "cannot decompress the "+name)
	}
}

func TestSourceErrorIsNotTheEnd(t *testing.T) {
	failure := errors.New("disk on fire")
	for _, before := range []string{"", "1\n2", strings.Repeat("1\n", bufferSize), strings.Repeat(vscsi(timedWrites), 1000)} {
		_, _, err := readAll(io.MultiReader(strings.NewReader(before), iotest.ErrReader(failure)), Options{})
		if !errors.Is(err, failure) {
			t.Errorf("after %d bytes: got error %v", len(before), err)
		}
	}
}
