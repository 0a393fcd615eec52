package main

import (
	"bufio"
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

const queueDepth = 32

func dialReader(socket string) (*reader, error) {
	conn, replies, err := dialExport(socket, "")
	if err != nil {
		return nil, err
	}
	return &reader{conn: conn, replies: replies}, nil
}

// run reads at the offsets that next gives, until an error, such as the closing
// of the connection. Each block must hold its tag.
func (r *reader) run(next func() int64) error {
	var requests []byte
	reply := make([]byte, replySize+blockSize)
	for free := queueDepth; ; {
		for requests = requests[:0]; free > 0; free-- {
			requests = appendRequest(requests, cmdRead, next())
		}
		if _, err := r.conn.Write(requests); err != nil {
			return err
		}
		for ; free == 0 || r.replies.Buffered() >= len(reply); free++ {
			if err := receiveTagged(r.replies, reply[:replySize], reply[replySize:]); err != nil {
				return err
			}
			r.done.Add(1)
		}
	}
}

// receiveTagged takes the reply to a read, whose block must hold its tag.
func receiveTagged(replies io.Reader, header, block []byte) error {
	off, err := receiveHeader(replies, header)
	if err != nil {
		return err
	}
	if _, err := io.ReadFull(replies, block); err != nil {
		return err
	}
	if string(block[:len(hollow.Kept)]) != hollow.Kept || be.Uint64(block[len(hollow.Kept):]) != off {
		return fmt.Errorf("read at %d: wrong data", off)
	}
	return nil
}

// tag marks a block with its offset, and so that a hollow device keeps it.
func tag(block []byte, off int64) { be.PutUint64(block[copy(block, hollow.Kept):], uint64(off)) }
