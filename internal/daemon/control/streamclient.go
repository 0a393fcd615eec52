package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"time"

	"github.com/thinbd/thinbd/internal/daemon/listen"
)

// abandonTimeout is how long an interrupted upload waits to hear what became of it.
const abandonTimeout = 10 * time.Second

// download hands read the body of a reply, however long that is.
func (c *Client) download(ctx context.Context, route string, query url.Values, read func(io.Reader) error) error {
	conn, err := listen.DialUnix(c.path)
	if err != nil {
		return c.explain(err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })() // fails only once it is closed

	if _, err := fmt.Fprintf(conn, "GET %s?%s HTTP/1.1\r\nHost: thinbd\r\nTE: trailers\r\n\r\n", route, query.Encode()); err != nil {
		return c.explain(err)
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return c.explain(err)
	}
	defer func() {
		_ = conn.Close() // or else closing the body would read all the rest of it
		_ = response.Body.Close()
	}()
	if response.StatusCode != http.StatusOK {
		return c.refusalIn(response)
	}

	err = read(response.Body)
	var refusal errorBody
	switch {
	case json.Unmarshal([]byte(response.Trailer.Get(errorTrailer)), &refusal) == nil:
		return &Refusal{refusal.Reason, refusal.Error}
	case err != nil:
		return fmt.Errorf("the server at %s broke off its answer (%w); it may have stopped, so look at its log and try again", c.path, err)
	}
	return nil
}

// upload sends body while it waits for the reply, so that a refusal need not wait
// for the end of body. If body fails or ctx ends, the server sees a request that is
// cut short, and its reply then says that it has undone its work.
func (c *Client) upload(ctx context.Context, route string, query url.Values, body io.Reader) (Received, error) {
	conn, err := listen.DialUnix(c.path)
	if err != nil {
		return Received{}, c.explain(err)
	}
	defer conn.Close()
	cutShort := func() {
		if half, ok := conn.(interface{ CloseWrite() error }); !ok || half.CloseWrite() != nil {
			_ = conn.Close()
		}
	}
	defer context.AfterFunc(ctx, func() {
		cutShort()
		_ = conn.SetDeadline(time.Now().Add(abandonTimeout)) // fails only once it is closed
	})()
	go func() {
		if writeChunked(conn, route+"?"+query.Encode(), body) != nil {
			cutShort()
		}
	}()

	response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(conn, maxReply)), nil)
	if err != nil {
		return Received{}, fmt.Errorf("%w; `thinbd list` shows whether the stream arrived, which it does whole or not at all", c.explain(err))
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return Received{}, c.refusalIn(response)
	}
	var got Received
	if err := json.NewDecoder(response.Body).Decode(&got); err != nil {
		return Received{}, c.explain(err)
	}
	return got, nil
}

// writeChunked writes a POST. It does not use http.Request, whose chunks are small.
func writeChunked(w io.Writer, target string, body io.Reader) error {
	if _, err := fmt.Fprintf(w, "POST %s HTTP/1.1\r\nHost: thinbd\r\nTransfer-Encoding: chunked\r\n\r\n", target); err != nil {
		return err
	}
	chunks := httputil.NewChunkedWriter(w)
	if _, err := io.CopyBuffer(chunks, body, make([]byte, copySize)); err != nil {
		return err
	}
	err := chunks.Close()
	_, endErr := io.WriteString(w, "\r\n")
	return errors.Join(err, endErr)
}
