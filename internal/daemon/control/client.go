package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/listen"
)

const (
	clientTimeout = 30 * time.Second
	maxReply      = 256 << 20 // twice the list of a volume with the most and longest names
)

// ErrNoServer means that nothing listens where a server was looked for.
var ErrNoServer = errors.New("no server is running")

var errOlderServer = errors.New("the server is an older thinbd, so do this once it has been stopped or upgraded")

// Client talks to one control socket. It keeps no connection open.
type Client struct{ path string }

// NewClient returns a client of the socket at path.
func NewClient(path string) *Client { return &Client{path} }

// Status asks the server how it is.
func (c *Client) Status(ctx context.Context) (Status, error) {
	s, err := callBriefly(ctx, c, http.MethodGet, statusRoute, "", isStatus)
	if s.Disks == 0 && s.SizeBytes > 0 { // an older server, which has one disk
		s.Disks, s.DataBytes, s.AllTreePages = 1, s.MappedBytes, s.TreePages
	}
	return s, err
}

// ResizeCache sets the cache's target, and does not wait for it to be reached.
func (c *Client) ResizeCache(ctx context.Context, size int64) (Status, error) {
	return c.putSize(ctx, cacheRoute, size)
}

// ResizeDataCache is ResizeCache for the data cache.
func (c *Client) ResizeDataCache(ctx context.Context, size int64) (Status, error) {
	return c.putSize(ctx, dataCacheRoute, size)
}

// SetCapacity limits the volume's space, or with 0 removes the limit, and returns
// once that is durable.
func (c *Client) SetCapacity(ctx context.Context, size int64) (Status, error) {
	return c.putSize(ctx, capacityRoute, size)
}

func (c *Client) putSize(ctx context.Context, route string, size int64) (Status, error) {
	return callBriefly(ctx, c, http.MethodPut, route, fmt.Sprintf(`{%q: %d}`, sizeField, size), isStatus)
}

// Advice asks the server what size its cache should be.
func (c *Client) Advice(ctx context.Context) (advice.Advice, error) {
	return callBriefly(ctx, c, http.MethodGet, adviceRoute, "", isAdvice)
}

// DataAdvice is Advice for the data cache.
func (c *Client) DataAdvice(ctx context.Context) (advice.Advice, error) {
	return callBriefly(ctx, c, http.MethodGet, dataAdviceRoute, "", isAdvice)
}

func isAdvice(a advice.Advice) bool { return a.Curve != nil }

func isStatus(s Status) bool { return s.ID != "" }

// callBriefly is call for a route that a working server answers at once.
func callBriefly[T replyBody](ctx context.Context, c *Client, method, route, body string, genuine func(T) bool) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, clientTimeout)
	defer cancel()
	return call(ctx, c, method, route, body, genuine)
}

// call makes a request. Genuine tells its answer from another program's JSON.
func call[T replyBody](ctx context.Context, c *Client, method, route, body string, genuine func(T) bool) (T, error) {
	var answer, none T
	request, err := http.NewRequestWithContext(ctx, method, "http://thinbd"+route, strings.NewReader(body))
	if err != nil {
		return none, err
	}
	conn, err := listen.DialUnix(c.path)
	if err != nil {
		return none, c.explain(err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })() // fails only once it is closed

	// An http.Transport would write to the log if the peer spoke first, as an NBD server does.
	if err := request.Write(conn); err != nil {
		return none, c.explain(err)
	}
	response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(conn, maxReply)), request)
	if err != nil {
		return none, c.explain(err)
	}
	defer response.Body.Close()

	if response.StatusCode != http.StatusOK {
		return none, c.refusalIn(response)
	}
	if json.NewDecoder(response.Body).Decode(&answer) != nil || !genuine(answer) {
		return none, c.foreign(response)
	}
	return answer, nil
}

// refusalIn returns the error in a reply that is not a success.
func (c *Client) refusalIn(response *http.Response) error {
	var refusal errorBody
	switch err := json.NewDecoder(io.LimitReader(response.Body, maxReply)).Decode(&refusal); {
	case err != nil || refusal.Error == "":
		return c.foreign(response)
	case response.StatusCode == http.StatusNotFound && refusal.Reason == "":
		return errOlderServer
	}
	return &Refusal{refusal.Reason, refusal.Error}
}

func (c *Client) foreign(response *http.Response) error {
	return fmt.Errorf("%s does not answer as a control socket of thinbd (HTTP %s)", c.path, response.Status)
}

// explain words the failure of a request that got no reply.
func (c *Client) explain(err error) error {
	switch {
	case nobodyListens(err):
		return fmt.Errorf("%w at %s", ErrNoServer, c.path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s: permission denied; run this as the server's user or as root", c.path)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("the server at %s is not answering; it may be recovering after a crash, be suspended, "+
			"or be waiting for the volume's host, so look at the server's log and try again", c.path)
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return fmt.Errorf("the server at %s closed the connection without an answer; it may be stopping, "+
			"or have its limit of %d connections", c.path, maxConnections)
	}
	return fmt.Errorf("%s does not answer as a control socket of thinbd: %w", c.path, err)
}

// nobodyListens tells a missing or stale socket from one that cannot be reached.
func nobodyListens(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ENOTDIR)
}
