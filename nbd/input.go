package nbd

import (
	"errors"
	"fmt"
	"io"
	"time"
)

// input parses a connection's stream of requests. Unlike a bufio.Reader it
// keeps long payloads out of its buffer, so that they are not copied.
type input struct {
	sock *socket

	buf    []byte
	unread []byte // a part of buf
	bulk   bool   // the last request had a long payload, so the next may too

	arrived time.Duration // the clock when unread was received
}

// next returns the next request's header, or io.EOF if the client closed the
// connection between requests.
func (in *input) next() (header, error) {
	for len(in.unread) < requestHeaderSize {
		have, limit := copy(in.buf, in.unread), len(in.buf)
		if in.bulk {
			limit = requestHeaderSize
		}
		n, err := in.sock.await(in.buf[have:limit])
		in.unread, in.arrived = in.buf[:have+n], clock()
		if err != nil && n == 0 {
			if have > 0 {
				err = truncated(err)
			}
			return header{}, err
		}
	}
	h, err := parseHeader(in.unread)
	in.unread = in.unread[requestHeaderSize:]
	in.bulk = h.cmd == cmdWrite && h.length >= inputSize
	return h, err
}

// peek returns the next request's header if that is at hand and well-formed.
func (in *input) peek() (header, bool) {
	if len(in.unread) < requestHeaderSize {
		return header{}, false
	}
	h, err := parseHeader(in.unread)
	return h, err == nil
}

// payload fills p with the next bytes of a write's data.
func (in *input) payload(p []byte) error {
	n := copy(p, in.unread)
	in.unread = in.unread[n:]
	if n == len(p) {
		return nil
	}
	if err := in.sock.receive(p[n:]); err != nil {
		return truncated(err)
	}
	return nil
}

// discard skips the data of a refused write.
func (in *input) discard(length uint32) error {
	buffered := min(int(length), len(in.unread))
	in.unread = in.unread[buffered:]
	for left := int(length) - buffered; left > 0; left -= len(in.buf) {
		if err := in.payload(in.buf[:min(left, len(in.buf))]); err != nil {
			return err
		}
	}
	return nil
}

var errCutShort = errors.New("request cut short")

func truncated(err error) error {
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("%w: %w", errCutShort, err)
}
