package main

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync/atomic"

	"github.com/thinbd/thinbd/internal/testing/hollow"
)

// reader is an NBD client that keeps a queue of reads of one block going. fio
// will not do for the cache: its Zipf is over blocks, which evens out the
// leaves, and its count cannot be read at the moment that a resize ends.
type reader struct {
	conn    net.Conn
	replies *bufio.Reader
	done    atomic.Int64 // reads answered
}

const (
	queueDepth = 32

	greetingSize     = 18
	exportInfoSize   = 10
	fixedAndNoZeroes = 3
	optExportName    = 1
	requestMagic     = 0x25609513
	simpleReplyMagic = 0x67446698
	replySize        = 16
)

var be = binary.BigEndian

func dialReader(socket string) (*reader, error) {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return nil, err
	}
	r := &reader{conn: conn, replies: bufio.NewReaderSize(conn, queueDepth*(replySize+blockSize))}
	hello := append(be.AppendUint32(nil, fixedAndNoZeroes), "IHAVEOPT"...)
	hello = be.AppendUint32(be.AppendUint32(hello, optExportName), 0)
	if _, err = conn.Write(hello); err == nil {
		_, err = r.replies.Discard(greetingSize + exportInfoSize)
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("NBD handshake: %w", err)
	}
	return r, nil
}

// run reads at the offsets that next gives, until an error, such as the closing
// of the connection. Each block must hold its tag.
func (r *reader) run(next func() int64) error {
	var requests []byte
	reply := make([]byte, replySize+blockSize)
	for free := queueDepth; ; {
		for requests = requests[:0]; free > 0; free-- {
			off := uint64(next())
			requests = be.AppendUint32(requests, requestMagic)
			requests = be.AppendUint32(requests, 0)   // no flags, NBD_CMD_READ
			requests = be.AppendUint64(requests, off) // the cookie
			requests = be.AppendUint64(requests, off)
			requests = be.AppendUint32(requests, blockSize)
		}
		if _, err := r.conn.Write(requests); err != nil {
			return err
		}
		for ; free == 0 || r.replies.Buffered() >= len(reply); free++ {
			if err := r.receive(reply[:replySize], reply[replySize:]); err != nil {
				return err
			}
			r.done.Add(1)
		}
	}
}

func (r *reader) receive(header, block []byte) error {
	if _, err := io.ReadFull(r.replies, header); err != nil {
		return err
	}
	magic, errno, off := be.Uint32(header), be.Uint32(header[4:]), be.Uint64(header[8:])
	if magic != simpleReplyMagic || errno != 0 {
		return fmt.Errorf("read at %d: a reply with magic %#x and error %d", off, magic, errno)
	}
	if _, err := io.ReadFull(r.replies, block); err != nil {
		return err
	}
	if string(block[:len(hollow.Kept)]) != hollow.Kept || be.Uint64(block[len(hollow.Kept):]) != off {
		return fmt.Errorf("read at %d: wrong data", off)
	}
	return nil
}

// tag marks a block with its offset, and so that a hollow device keeps it.
func tag(block []byte, off int64) { be.PutUint64(block[copy(block, hollow.Kept):], uint64(off)) }
