package nbd

import (
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/rs/zerolog"
)

// noLabel stands in for an empty label, so that every keeper has one.
const noLabel = "unnamed"

var errSuperseded = errors.New("a later connection has the same token")

// keeper is what a client says of itself with optKeeper. Such a client connects
// again whenever its connection ends, and repeats the requests that got no reply.
type keeper struct {
	token [tokenSize]byte
	label string // printable, and never empty
}

// seat is a keeper's hold on an export. Only one connection at a time is served in it.
type seat struct {
	token  [tokenSize]byte
	export string
}

func parseKeeper(data []byte) (*keeper, error) {
	if len(data) < tokenSize {
		return nil, fmt.Errorf("the token has %d bytes, and needs %d", len(data), tokenSize)
	}
	label := string(data[tokenSize:])
	switch {
	case len(label) > maxLabelSize:
		return nil, fmt.Errorf("the label is longer than %d bytes", maxLabelSize)
	case !utf8.ValidString(label):
		return nil, errors.New("the label is not UTF-8")
	}
	return &keeper{token: [tokenSize]byte(data), label: printable(label)}, nil
}

// printable makes a label safe for a terminal and for a line of a log.
func printable(label string) string {
	if label = strings.TrimSpace(label); label == "" {
		return noLabel
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, label)
}

func (h *handshake) introduceKeeper(data []byte) {
	k, err := parseKeeper(data)
	if err != nil {
		h.reject(optKeeper, repErrInvalid, err)
		return
	}
	h.keeper = k
	h.reply(optKeeper, repAck, nil)
}

// replaceEarlier ends the keeper's earlier connections to the export, and waits
// until they have left the backend. Otherwise one of their writes could land on
// top of a newer one that this connection has had answered.
func (c *conn) replaceEarlier() error {
	earlier, err := c.srv.takeSeat(c)
	if err != nil {
		return err
	}
	for _, old := range earlier {
		c.srv.sessionLog.event(&c.log, zerolog.InfoLevel).Uint64("earlier", old.id).Msg("replacing the client's earlier connection")
		old.sock.stop()
		old.sock.close()
	}
	for _, old := range earlier {
		select {
		case <-old.ended:
		case <-c.sock.stopped:
			return errStopping
		}
	}
	c.sock.limit(time.Now().Add(handshakeTimeout)) // the wait was not the client's doing
	return nil
}

// takeSeat returns the other connections in c's seat. The order of arrival decides,
// so that a handshake which the keeper has given up cannot end its present connection.
func (s *Server) takeSeat(c *conn) (earlier []*conn, err error) {
	wanted := seat{c.keeper.token, c.export.name}
	s.mu.Lock()
	defer s.mu.Unlock()
	for other := range s.conns {
		switch {
		case other.seat == nil || *other.seat != wanted:
		case other.id > c.id:
			return nil, errSuperseded
		default:
			earlier = append(earlier, other)
		}
	}
	c.seat = &wanted
	return earlier, nil
}

// Grown tells the server that the export with this [Export.Name] now has size
// bytes, which its backend must report already. NBD cannot tell a connected
// client of a new size. So the server ends, as [Server.Shutdown] would, each
// connection that knows a smaller one and whose client will reconnect: those that
// have a [Client.Label]. Grown does not wait for them, and leaves others alone.
func (s *Server) Grown(export string, size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		c.mu.Lock()
		attached := !c.since.IsZero()
		c.mu.Unlock()
		if attached && c.keeper != nil && c.export.name == export {
			c.retireIfOutgrown(size)
		}
	}
}

// noticeGrowth covers a call of Grown that came during a keeper's handshake.
func (c *conn) noticeGrowth() {
	if size, err := c.export.size(); err == nil {
		c.retireIfOutgrown(size)
	}
}

func (c *conn) retireIfOutgrown(size int64) {
	if size > int64(c.size) {
		c.srv.sessionLog.event(&c.log, zerolog.InfoLevel).Int64("size_bytes", size).Msg("ending the connection, so that the client learns the new size")
		c.sock.stop()
	}
}
