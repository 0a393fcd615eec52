package main

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
)

// As much of the NBD protocol as this program's own clients need.
const (
	greetingSize     = 18
	exportInfoSize   = 10
	fixedAndNoZeroes = 3
	optExportName    = 1
	requestMagic     = 0x25609513
	simpleReplyMagic = 0x67446698
	replySize        = 16
)

type nbdCommand uint16

const (
	cmdRead  nbdCommand = 0
	cmdWrite nbdCommand = 1
	cmdFlush nbdCommand = 3
)

var be = binary.BigEndian

// dialExport returns a connection that is ready for requests, and its replies.
func dialExport(socket, export string) (net.Conn, *bufio.Reader, error) {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return nil, nil, err
	}
	replies := bufio.NewReaderSize(conn, queueDepth*(replySize+blockSize))
	hello := append(be.AppendUint32(nil, fixedAndNoZeroes), "IHAVEOPT"...)
	hello = be.AppendUint32(be.AppendUint32(hello, optExportName), uint32(len(export)))
	if _, err = conn.Write(append(hello, export...)); err == nil {
		_, err = replies.Discard(greetingSize + exportInfoSize)
	}
	if err != nil {
		conn.Close()
		return nil, nil, fmt.Errorf("NBD handshake for the export %q: %w", export, err)
	}
	return conn, replies, nil
}

// appendRequest adds the header of a flush, or of a request for the block at off.
func appendRequest(b []byte, cmd nbdCommand, off int64) []byte {
	b = be.AppendUint32(b, requestMagic)
	b = be.AppendUint32(b, uint32(cmd)) // with no flags
	b = be.AppendUint64(b, uint64(off)) // the cookie
	b = be.AppendUint64(b, uint64(off))
	if cmd == cmdFlush {
		return be.AppendUint32(b, 0)
	}
	return be.AppendUint32(b, blockSize)
}

// receiveHeader takes the header of a reply, and returns the offset of its request.
func receiveHeader(replies io.Reader, header []byte) (uint64, error) {
	if _, err := io.ReadFull(replies, header); err != nil {
		return 0, err
	}
	magic, errno, off := be.Uint32(header), be.Uint32(header[4:]), be.Uint64(header[8:])
	if magic != simpleReplyMagic || errno != 0 {
		return 0, fmt.Errorf("request at %d: a reply with magic %#x and error %d", off, magic, errno)
	}
	return off, nil
}
