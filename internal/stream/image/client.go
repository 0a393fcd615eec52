package image

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/thinbd/thinbd/internal/attach/dial"
)

type command uint16

// The numbers are those of the NBD protocol's doc/proto.md.
const (
	cmdRead        command = 0
	cmdWrite       command = 1
	cmdDisconnect  command = 2
	cmdFlush       command = 3
	cmdWriteZeroes command = 6
	cmdBlockStatus command = 7

	magicRequest    = 0x25609513
	magicSimple     = 0x67446698
	magicStructured = 0x668e33ef

	chunkDone = 1 << 0 // a flag

	chunkNone   = 0
	chunkData   = 1
	chunkHole   = 2
	chunkStatus = 5
	chunkError  = 1 << 15 // set in each type of error

	extentSize = 8 // a length and a state
	// maxChunk bounds a chunk other than data. The protocol advises at most 2^20 extents in one.
	maxChunk = 4 + extentSize<<20

	// farewellPatience is how long the last request may take to send.
	farewellPatience = 5 * time.Second
)

var errProtocol = errors.New("the server's reply does not follow the NBD protocol")

// request belongs to the client's receiver from when it is pending until done is closed.
type request struct {
	cmd         command
	off, length int64
	payload     []byte // to write, to read into, or the extents that the server has sent

	filled int64 // of a read's payload
	err    error
	done   chan struct{}
}

// client sends NBD requests for any number of goroutines, and matches the replies to them.
type client struct {
	conn    *dial.Conn
	replies *bufio.Reader
	release func() bool   // detaches the connection from its context
	ended   chan struct{} // closed when the receiver has returned

	sending sync.Mutex // keeps a request's bytes together

	mu      sync.Mutex // guards the fields below
	pending map[uint64]*request
	cookie  uint64
	broken  error
}

func newClient(ctx context.Context, conn *dial.Conn) *client {
	c := &client{conn: conn, replies: bufio.NewReader(conn), ended: make(chan struct{}), pending: map[uint64]*request{}}
	c.release = context.AfterFunc(ctx, func() { conn.Close() })
	go c.receive()
	return c
}

// do sends a request, and waits for the whole reply.
func (c *client) do(r *request) error {
	r.done = make(chan struct{})
	c.mu.Lock()
	c.cookie++
	cookie, err := c.cookie, c.broken
	if err == nil {
		c.pending[cookie] = r
	}
	c.mu.Unlock()
	if err != nil {
		return err
	}
	if c.send(cookie, r) != nil {
		c.conn.Close() // which has the receiver fail every request
	}
	<-r.done
	return r.err
}

func (c *client) send(cookie uint64, r *request) error {
	head := be.AppendUint32(be.AppendUint32(nil, magicRequest), uint32(r.cmd)) // with no flags
	message := net.Buffers{be.AppendUint32(be.AppendUint64(be.AppendUint64(head, cookie), uint64(r.off)), uint32(r.length))}
	if r.cmd == cmdWrite {
		message = append(message, r.payload)
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	_, err := message.WriteTo(c.conn.Conn)
	return err
}

// Close fails any request that is still pending.
func (c *client) Close() error {
	c.release()
	// The farewell is a courtesy: whatever matters has been answered.
	_ = c.conn.SetWriteDeadline(time.Now().Add(farewellPatience))
	_ = c.send(0, &request{cmd: cmdDisconnect})
	c.conn.Close()
	<-c.ended
	return nil
}

// receive reads replies until the connection fails, and then fails every request.
func (c *client) receive() {
	defer close(c.ended)
	var err error
	for err == nil {
		err = c.receiveOne()
	}
	c.conn.Close()
	if !errors.Is(err, errProtocol) {
		err = fmt.Errorf("the connection to the server was lost: %w", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.broken = err
	for _, r := range c.pending {
		r.err = err
		close(r.done)
	}
	clear(c.pending)
}

// receiveOne reads a simple reply, or one chunk of a structured one.
func (c *client) receiveOne() error {
	var head [16]byte
	if _, err := io.ReadFull(c.replies, head[:]); err != nil {
		return err
	}
	magic, cookie := be.Uint32(head[:]), be.Uint64(head[8:])
	c.mu.Lock()
	r := c.pending[cookie]
	c.mu.Unlock()

	var err error
	switch {
	case r != nil && magic == magicSimple:
		err = c.receiveSimple(r, be.Uint32(head[4:]))
	case r != nil && magic == magicStructured:
		if err = c.receiveChunk(r, be.Uint16(head[6:])); be.Uint16(head[4:])&chunkDone == 0 {
			return err
		}
	default:
		return errProtocol
	}
	if err != nil {
		return err
	} else if r.cmd == cmdRead && r.err == nil && r.filled != r.length {
		return errProtocol
	}
	c.mu.Lock()
	delete(c.pending, cookie)
	c.mu.Unlock()
	close(r.done)
	return nil
}

func (c *client) receiveSimple(r *request, code uint32) error {
	if code != 0 {
		r.fail(code, nil)
	} else if r.cmd == cmdRead {
		r.filled += r.length
		_, err := io.ReadFull(c.replies, r.payload)
		return err
	}
	return nil
}

func (c *client) receiveChunk(r *request, kind uint16) error {
	word, err := c.read(4)
	if err != nil {
		return err
	}
	length := int64(be.Uint32(word))
	if kind == chunkData && length >= 8 {
		return c.receiveData(r, length-8)
	} else if length > maxChunk {
		return errProtocol
	}
	body, err := c.read(length)
	switch {
	case err != nil:
	case kind == chunkNone && length == 0:
	case kind == chunkHole && length == 12:
		var part []byte
		part, err = r.fill(be.Uint64(body), int64(be.Uint32(body[8:])))
		clear(part)
	case kind == chunkStatus && r.cmd == cmdBlockStatus && length >= 4 && be.Uint32(body) == *c.conn.Allocation:
		r.payload = body[4:]
	case kind&chunkError != 0 && length >= 6:
		r.fail(be.Uint32(body), body[6:min(6+int64(be.Uint16(body[4:])), length)])
	default:
		err = errProtocol
	}
	return err
}

func (c *client) receiveData(r *request, length int64) error {
	off, err := c.read(8)
	if err != nil {
		return err
	}
	part, err := r.fill(be.Uint64(off), length)
	if err == nil {
		_, err = io.ReadFull(c.replies, part)
	}
	return err
}

func (c *client) read(n int64) ([]byte, error) {
	p := make([]byte, n)
	_, err := io.ReadFull(c.replies, p)
	return p, err
}

// fill returns the part of a read's payload that a chunk covers, and counts it as filled.
func (r *request) fill(off uint64, length int64) ([]byte, error) {
	at := off - uint64(r.off) // huge if the chunk starts too early
	if r.cmd != cmdRead || at > uint64(r.length) || length > r.length-int64(at) {
		return nil, errProtocol
	}
	r.filled += length
	return r.payload[at:][:length], nil
}

// fail records the server's error. The protocol's codes are those of Linux.
func (r *request) fail(code uint32, message []byte) {
	r.err = fmt.Errorf("the server answered: %w", syscall.Errno(code))
	if len(message) > 0 {
		r.err = fmt.Errorf("%w, %.200q", r.err, message)
	}
}
