package stream

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// Reader reads one stream, in constant memory. An error that is the stream's
// fault wraps [ErrBad]. After any error, the Reader must not be used.
type Reader struct {
	Header
	// Trailer is set once Next has returned io.EOF, unless the stream has none.
	Trailer *Trailer

	in       *bufio.Reader
	hash     *xxhash.Digest
	position int64
	sizes    int   // how often the header has given the size
	unread   int64 // of the last record's data
}

// NewReader reads a stream's header.
func NewReader(r io.Reader) (*Reader, error) {
	s := &Reader{in: bufio.NewReaderSize(r, bufferSize), hash: xxhash.New()}
	if err := s.readBanner(); err != nil {
		return nil, err
	}
	for {
		next, err := s.in.Peek(1)
		if err != nil {
			return nil, s.ended(err)
		}
		switch next[0] {
		case tagFrom:
			err = s.readName(&s.From)
		case tagTo:
			err = s.readName(&s.To)
		case tagSize:
			err = s.readSize()
		default:
			if s.sizes == 0 {
				return nil, s.damaged("it does not give the size of its disk")
			}
			return s, nil
		}
		if err != nil {
			return nil, err
		}
	}
}

// Verifiable reports whether the stream has announced a trailer.
func (r *Reader) Verifiable() bool { return r.sizes > 1 }

func (r *Reader) damaged(why string) error {
	return fmt.Errorf("%w: it is damaged before byte %d: %s", ErrBad, r.position+1, why)
}

// ended explains a read that has failed.
func (r *Reader) ended(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: it is cut short after %d bytes", ErrBad, r.position)
	}
	return fmt.Errorf("read the stream: %w", err)
}

func (r *Reader) fill(p []byte) error {
	n, err := io.ReadFull(r.in, p)
	r.position += int64(n)
	if err != nil {
		return r.ended(err)
	}
	_, _ = r.hash.Write(p) // it never fails
	return nil
}

func (r *Reader) readBanner() error {
	head, err := r.in.Peek(len(banner))
	switch text := string(head); {
	case text == "" && errors.Is(err, io.EOF):
		return fmt.Errorf("%w: it is empty, so the command that was to send it may have failed", ErrBad)
	case !strings.HasPrefix(banner, text):
		return foreign(text)
	}
	return r.fill(make([]byte, len(banner)))
}

func (r *Reader) readName(name *string) error {
	var head [1 + 4]byte
	if err := r.fill(head[:]); err != nil {
		return err
	}
	length := le.Uint32(head[1:])
	if length == 0 || length > MaxName || *name != "" {
		return r.damaged(fmt.Sprintf("a snapshot is named twice, or its name has %d bytes, and the limit is %d", length, MaxName))
	}
	text := make([]byte, length)
	err := r.fill(text)
	*name = string(text)
	return err
}

func (r *Reader) readSize() error {
	var b [1 + 8]byte
	if err := r.fill(b[:]); err != nil {
		return err
	}
	size := le.Uint64(b[1:])
	switch r.sizes++; {
	case size > MaxSize:
		return r.damaged(fmt.Sprintf("its disk has %d bytes, and the limit is 1 PiB", size))
	case r.sizes > 2 || r.sizes == 2 && int64(size) != r.Size:
		return r.damaged("it gives several sizes")
	}
	r.Size = int64(size)
	return nil
}

// Next returns the next record, whose data the caller must read whole with
// [Reader.Data]. It returns io.EOF only once it has found the whole stream sound.
func (r *Reader) Next() (Record, error) {
	if r.unread > 0 {
		return Record{}, errors.New("the data of a stream's last record has not been read")
	}
	var b [1 + 8 + 8]byte
	if err := r.fill(b[:1]); err != nil {
		return Record{}, err
	}
	if b[0] == tagEnd {
		return Record{}, r.finish()
	} else if b[0] != tagData && b[0] != tagZero {
		return Record{}, r.damaged(fmt.Sprintf("a record starts with %q", b[0]))
	}
	if err := r.fill(b[1:]); err != nil {
		return Record{}, err
	}
	off, length := le.Uint64(b[1:]), le.Uint64(b[9:])
	if off > uint64(r.Size) || length > uint64(r.Size)-off {
		return Record{}, r.damaged(fmt.Sprintf("%d bytes at offset %d do not lie on a disk of %d", length, off, r.Size))
	}
	if b[0] == tagData {
		r.unread = int64(length)
	}
	return Record{int64(off), int64(length), b[0] == tagZero}, nil
}

// Data returns the next part of the last record's data, in buf. It is empty once all has been read.
func (r *Reader) Data(buf []byte) ([]byte, error) {
	buf = buf[:min(int64(len(buf)), r.unread)]
	r.unread -= int64(len(buf))
	return buf, r.fill(buf)
}

// finish reads what follows the end record, and returns io.EOF if all is well.
func (r *Reader) finish() error {
	if r.Verifiable() {
		var b [trailerSize]byte
		body, checksum := b[:trailerSize-checksumSize], b[trailerSize-checksumSize:]
		if err := r.fill(body); err != nil {
			return err
		}
		want := r.hash.Sum64()
		if err := r.fill(checksum); err != nil {
			return err
		}
		if string(b[:len(trailerMagic)]) != trailerMagic || le.Uint64(checksum) != want {
			return fmt.Errorf("%w: it is damaged: its checksum is wrong", ErrBad)
		}
		r.Trailer = &Trailer{FromID: [16]byte(b[16:]), ToID: [16]byte(b[32:]), Created: int64(le.Uint64(b[48:]))}
	}
	if _, err := r.in.Peek(1); err == nil {
		return r.damaged("more follows its end; each stream needs a receive of its own")
	} else if !errors.Is(err, io.EOF) {
		return r.ended(err)
	}
	return io.EOF
}
