package main

import (
	"bufio"
	"net"

	"github.com/thinbd/thinbd/internal/testing/hollow"
)

// client is an NBD client that makes one request of one block at a time. Unlike
// fio it starts at once, and its caller knows when each request began and ended.
type client struct {
	conn    net.Conn
	replies *bufio.Reader
	request []byte
	header  [replySize]byte
	block   [blockSize]byte
}

// withClients calls use with a connection to each of the exports.
func (s *server) withClients(exports []string, use func([]*client) error) error {
	clients := make([]*client, len(exports))
	for i, export := range exports {
		conn, replies, err := dialExport(s.socket, export)
		if err != nil {
			return err
		}
		defer conn.Close()
		clients[i] = &client{conn: conn, replies: replies}
	}
	return use(clients)
}

// writeAndFlush writes a block at each offset of the default export, on a connection of its own.
func (s *server) writeAndFlush(offsets ...int64) error {
	return s.withClients([]string{""}, func(clients []*client) error {
		for _, off := range offsets {
			if err := clients[0].write(off); err != nil {
				return err
			}
		}
		return clients[0].flush()
	})
}

// readTagged reads a block, which must hold its tag.
func (c *client) readTagged(off int64) error {
	if err := c.send(cmdRead, off, nil); err != nil {
		return err
	}
	return receiveTagged(c.replies, c.header[:], c.block[:])
}

func (c *client) write(off int64) error { return c.change(cmdWrite, off, hollow.Dropped) }

func (c *client) flush() error { return c.change(cmdFlush, 0, nil) }

func (c *client) change(cmd nbdCommand, off int64, data []byte) error {
	if err := c.send(cmd, off, data); err != nil {
		return err
	}
	_, err := receiveHeader(c.replies, c.header[:])
	return err
}

func (c *client) send(cmd nbdCommand, off int64, data []byte) error {
	c.request = append(appendRequest(c.request[:0], cmd, off), data...)
	_, err := c.conn.Write(c.request)
	return err
}
