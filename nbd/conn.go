package nbd

import (
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/base/peer"
)

// conn is one client's connection.
type conn struct {
	srv    *Server
	id     uint64        // rises in the order of arrival
	keeper *keeper       // nil unless the client has sent optKeeper
	seat   *seat         // nil until a keeper has chosen its export; guarded by srv.mu
	ended  chan struct{} // closed once none of its requests can reach the backend
	export *export       // open from the end of the handshake; nil until then
	sock   *socket
	pid    int // of the client, or 0
	log    zerolog.Logger

	terms // fixed once the handshake has ended

	// Only the reader uses these.
	in      input
	long    longWrite
	group   *group   // nil until it is needed
	slow    *request // the latest request that needs a worker, until it has one
	lone    int      // how many requests in a row came alone, up to lockstepStreak
	batched int      // what the replies queued since the reader last flushed count for

	readerWorks bool // it is in the backend with a worker's slot, and counts as one already

	reader      func() // c.read, kept so that starting it allocates nothing
	relief      relief
	relieved    chan struct{} // tells a former reader that it counts as a worker
	readerEnded chan struct{} // closed once readErr is set, and no request will follow
	readErr     error
	workers     sync.WaitGroup
	performing  atomic.Int32 // requests that workers have in the backend

	mu       sync.Mutex // guards the fields from here to sending
	freed    sync.Cond  // tells the reader that a request or buffer is free
	own      *arena     // the allowance
	borrowed int        // bytes
	inFlight int
	spare    []*request
	queue    []*request // replies that the sender has not taken yet
	since    time.Time  // when the handshake ended, or zero
	tally    tally
	sending  bool

	// Only the sender uses these.
	batch     []*request
	vector    [][]byte
	heads     [headsSize]byte // the headers that vector points to
	headsUsed int
	unsent    net.Buffers // a field so that it is not allocated for each write
	sendErr   error       // once set, replies are dropped
}

func newConn(s *Server, nc net.Conn, id uint64) *conn {
	log := s.log.With().Uint64("conn", id)
	if addr, ok := nc.RemoteAddr().(*net.TCPAddr); ok {
		log = log.Stringer("client", addr)
	}
	pid := peer.PID(nc) // before detach closes nc
	c := &conn{srv: s, id: id, ended: make(chan struct{}), pid: pid, sock: newSocket(detach(nc)), log: log.Logger()}
	c.freed.L = &c.mu
	return c
}

// client needs c.mu held, unless the caller is the handshake.
func (c *conn) client() Client {
	client := Client{Addr: c.sock.RemoteAddr(), PID: c.pid, Since: c.since}
	if c.export != nil {
		client.Export = c.export.name
	}
	if c.keeper != nil {
		client.Label = c.keeper.label
	}
	return client
}

// serve is the life of the connection. When it returns, the connection has no
// worker, buffer or open export left.
func (c *conn) serve() {
	defer close(c.ended)
	c.sock.limit(time.Now().Add(handshakeTimeout))
	defer c.sock.endTLS()
	defer func() { c.closeExport(c.export) }()
	if err := c.negotiate(); err != nil {
		if !errors.Is(err, errAborted) && !errors.Is(err, io.EOF) && !c.sock.stopping.Load() {
			c.srv.clientLog.event(&c.log, zerolog.WarnLevel).Err(err).Msg("handshake failed")
		}
		return
	}
	c.sock.limit(time.Time{})
	if name := c.export.name; name != "" {
		c.log = c.log.With().Str("export", name).Logger()
	}
	if c.keeper != nil {
		c.log = c.log.With().Str("label", c.keeper.label).Logger()
	}
	c.mu.Lock()
	c.since = time.Now()
	c.mu.Unlock()

	c.srv.sessionLog.event(&c.log, zerolog.InfoLevel).Msg("client connected")
	if c.keeper != nil {
		c.noticeGrowth()
	}
	if err := c.transmit(); err != nil {
		c.srv.clientLog.event(&c.log, zerolog.WarnLevel).Err(err).Msg("connection lost")
		return
	}
	c.srv.sessionLog.event(&c.log, zerolog.InfoLevel).Msg("client disconnected")
}

// transmit serves requests until the client or the server ends the
// connection, and then finishes those in flight.
func (c *conn) transmit() error {
	own, err := newArena(inputSize + allowance)
	if err != nil {
		return err
	}
	defer own.close()
	defer c.srv.pool.shrink()
	inputBuf, _ := own.take(inputSize)
	c.own, c.in = own, input{sock: c.sock, buf: inputBuf.data}
	c.sock.beforeWait = c.flushBatch

	c.relieved, c.readerEnded = make(chan struct{}, maxInFlight), make(chan struct{})
	c.reader = c.read
	c.relief.init(c.takeOver)
	c.read()
	<-c.readerEnded
	c.relief.timer.Stop()
	c.sock.beforeWait = nil
	c.workers.Wait()

	switch err = c.readErr; {
	case err == nil:
		return nil // after DISC the client need not wait for replies
	case c.sendErr != nil:
		return c.sendErr
	case errors.Is(err, errStopping):
		c.sock.linger()
		return nil
	case errors.Is(err, io.EOF):
		return nil
	}
	return err
}
