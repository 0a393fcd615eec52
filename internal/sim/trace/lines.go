package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// line is a line of text that is not blank.
type line struct {
	number int
	text   []byte // without its ending
	ended  bool   // false if the input stops before a line ending
}

func (l line) wrap(err error) error {
	return fmt.Errorf("line %d: %w: %s", l.number, err, quote(l.text))
}

// quote shows text from a trace in a message.
func quote(text []byte) string {
	const limit = 120
	if len(text) > limit {
		return fmt.Sprintf("%q...", text[:limit])
	}
	return fmt.Sprintf("%q", text)
}

// lineReader is the one way in for text. Formats never see an encoding, a
// byte-order mark, a line ending or a blank line.
type lineReader struct {
	src    *bufio.Reader
	number int // of the last line read
}

// newLineReader decodes src, which begins with start.
func newLineReader(src *bufio.Reader, start []byte) *lineReader {
	var text io.Reader = src
	if enc := detectEncoding(start); enc != nil {
		text = transform.NewReader(src, enc.NewDecoder())
	}
	return &lineReader{src: buffer(&newlineReader{src: text})}
}

// detectEncoding returns nil for bytes that need no decoding. That includes
// legacy code pages: all that matters in a trace is ASCII.
func detectEncoding(start []byte) encoding.Encoding {
	marked := func(mark string) bool { return bytes.HasPrefix(start, []byte(mark)) }
	switch {
	case marked("\xef\xbb\xbf"):
		return unicode.UTF8BOM
	case marked("\xff\xfe\x00\x00"), marked("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM)
	case marked("\xff\xfe"), marked("\xfe\xff"):
		return unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM)
	}
	var zeros [2]int
	for i, b := range start {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch quarter := len(start) / 4; {
	case zeros[1] > quarter && zeros[0] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case zeros[0] > quarter && zeros[1] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// next returns a line that is valid until the next call.
func (r *lineReader) next() (line, error) {
	for {
		text, err := r.src.ReadSlice('\n')
		switch {
		case err == nil:
			text = text[:len(text)-1]
		case errors.Is(err, bufio.ErrBufferFull):
			return line{}, fmt.Errorf("line %d is longer than the limit of %d KiB", r.number+1, bufferSize>>10)
		case !errors.Is(err, io.EOF):
			return line{}, fmt.Errorf("line %d: %w", r.number+1, err)
		case len(text) == 0:
			return line{}, io.EOF
		}
		r.number++
		if !isBlank(text) {
			return line{number: r.number, text: text, ended: err == nil}, nil
		}
	}
}

// sample returns the lines in the next bufferSize bytes without consuming
// them. There is at least one. Blank lines before it are consumed.
func (r *lineReader) sample() ([]line, error) {
	for {
		start, err := head(r.src)
		if err != nil {
			return nil, err
		}
		if len(start) == 0 {
			return nil, errors.New("the trace is empty")
		}
		if !looksLikeText(start) {
			return nil, errors.New("this is not text, nor a binary trace in a known format (vscsi, oracle)")
		}
		var lines []line
		number, size := r.number, 0
		for text := range bytes.Lines(start) {
			body, ended := bytes.CutSuffix(text, []byte("\n"))
			if !ended && len(start) == bufferSize {
				break
			}
			number++
			size += len(text)
			if !isBlank(body) {
				lines = append(lines, line{number, bytes.Clone(body), ended})
			}
		}
		if len(lines) > 0 {
			return lines, nil
		}
		if size == 0 {
			_, err := r.next() // fails: the line does not fit
			return nil, err
		}
		r.number = number
		if _, err := r.src.Discard(size); err != nil {
			return nil, err
		}
	}
}

// looksLikeText allows for some damage, which is better reported by its line.
func looksLikeText(start []byte) bool {
	control := 0
	for _, b := range start {
		if b < ' ' && b != '\n' && b != '\t' {
			control++
		}
	}
	return control <= 2 || control <= len(start)/16
}

// isBlank is also true of a spreadsheet's empty row, which keeps its delimiters.
func isBlank(text []byte) bool {
	for _, b := range text {
		if !isSeparator[b] {
			return false
		}
	}
	return true
}

// newlineReader turns CRLF and CR into LF.
type newlineReader struct {
	src     io.Reader
	afterCR bool
}

func (r *newlineReader) Read(p []byte) (int, error) {
	n, err := r.src.Read(p)
	if !r.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	out := p[:0]
	for _, b := range p[:n] {
		switch {
		case b == '\r':
			out = append(out, '\n')
		case b != '\n' || !r.afterCR:
			out = append(out, b)
		}
		r.afterCR = b == '\r'
	}
	return len(out), err
}
