package control

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"
)

const (
	diffRoute    = "/v1/diff"
	sendRoute    = "/v1/send"
	receiveRoute = "/v1/receive"

	// errorTrailer is the HTTP trailer that holds an errorBody if a reply fails after its start.
	errorTrailer = "Thinbd-Error"

	// lastWordsTimeout is how long a stopping server waits for a client to take the end of a reply.
	lastWordsTimeout = stopTimeout / 2

	// refusalLinger is how long a refused upload stays connected. Many clients give up at a
	// write that fails, and would then report that instead of the refusal.
	refusalLinger = 2 * time.Second
)

// registerStreams adds the routes whose bodies have no bound on their length or their time.
func (d *Disks) registerStreams(mux *http.ServeMux, log zerolog.Logger) {
	route(mux, http.MethodGet, diffRoute, func(w http.ResponseWriter, r *http.Request) {
		answerAtLength(w, r, "application/json", func(out io.Writer) error {
			q, err := parseQuery(r, []string{"from", "to"})
			if err != nil {
				return err
			}
			return WriteDifferences(out, func(each func(Difference) error) error {
				return d.diff(r.Context(), q.Get("from"), q.Get("to"), each)
			})
		})
	})
	route(mux, http.MethodGet, sendRoute, func(w http.ResponseWriter, r *http.Request) {
		answerAtLength(w, r, "application/octet-stream", func(out io.Writer) error {
			q, err := parseQuery(r, []string{"name"}, "since")
			if err != nil {
				return err
			}
			return d.send(r.Context(), out, q.Get("name"), q.Get("since"))
		})
	})
	route(mux, http.MethodPost, receiveRoute, func(w http.ResponseWriter, r *http.Request) {
		answerUpload(w, r, func(ctx context.Context) (Received, error) {
			q, err := parseQuery(r, []string{"disk"})
			if err != nil {
				return Received{}, err
			}
			got, err := d.receive(ctx, r.Body, q.Get("disk"))
			if err == nil {
				log.Info().Str("disk", q.Get("disk")).Str("snapshot", got.Snapshot).Bool("verified", got.Verified).Msg("received a stream")
			}
			return got, err
		})
	})
}

// parseQuery is strict, so that a mistaken "since" never sends a whole disk.
func parseQuery(r *http.Request, required []string, optional ...string) (url.Values, error) {
	q, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, &Refusal{BadRequest, "cannot read the query: " + err.Error()}
	}
	known := slices.Concat(required, optional)
	for name, values := range q {
		if !slices.Contains(known, name) {
			return nil, &Refusal{BadRequest, fmt.Sprintf("unknown parameter %.40q; this route takes %s", name, strings.Join(known, ", "))}
		} else if len(values) > 1 {
			return nil, &Refusal{BadRequest, name + " is given twice"}
		}
	}
	for _, name := range required {
		if !q.Has(name) {
			return nil, &Refusal{BadRequest, "the parameter " + name + " is missing"}
		}
	}
	return q, nil
}

// answerAtLength replies with what work writes. An error before the first byte is
// an ordinary refusal. A later one goes into errorTrailer if the client has said
// that it reads trailers, and otherwise breaks the reply off, which any client notices.
func answerAtLength(w http.ResponseWriter, r *http.Request, contentType string, work func(io.Writer) error) {
	// Setting a deadline fails only on a connection that no reply would reach.
	conn := http.NewResponseController(w)
	_ = conn.SetWriteDeadline(time.Time{})
	defer whenDone(r.Context(), func() { _ = conn.SetWriteDeadline(time.Now().Add(lastWordsTimeout)) })()

	w.Header().Set("Content-Type", contentType)
	out := &watchedWriter{w: w}
	err := work(out)
	if err == nil {
		return
	}
	refusal := asRefusal(err)
	body := errorBody{refusal.Message, refusal.Reason}
	if !out.used {
		reply(w, refusal.Reason.httpStatus(), body)
		return
	}
	_ = conn.Flush() // so that the reply is in chunks, however short it is
	if text, err := json.Marshal(body); err == nil && strings.Contains(r.Header.Get("TE"), "trailers") {
		w.Header().Set(http.TrailerPrefix+errorTrailer, string(text))
	} else {
		_ = conn.SetWriteDeadline(time.Now())
	}
}

// answerUpload is answer for work that reads the request's body. The reply does
// not wait for what work has left unread.
func answerUpload(w http.ResponseWriter, r *http.Request, work func(context.Context) (Received, error)) {
	conn := http.NewResponseController(w)
	_ = conn.EnableFullDuplex() // it fails only where it is not needed
	_ = conn.SetReadDeadline(time.Time{})
	endUpload := func() { _ = conn.SetReadDeadline(time.Now()) }
	defer endUpload()
	defer whenDone(r.Context(), endUpload)()

	w.Header().Set("Connection", "close")
	refused := false
	answer(w, r, func(ctx context.Context) (Received, error) {
		got, err := work(ctx)
		refused = err != nil
		if err != nil && ctx.Err() != nil && !Refused(asRefusal(err), BadStream) {
			err = ctx.Err() // and not the deadline that has ended the upload
		}
		return got, err
	})
	if refused && conn.Flush() == nil {
		select {
		case <-time.After(refusalLinger):
		case <-r.Context().Done():
		}
	}
}

// whenDone is context.AfterFunc, except that f is not running once stop has returned.
func whenDone(ctx context.Context, f func()) (stop func()) {
	done := make(chan struct{})
	prevent := context.AfterFunc(ctx, func() {
		defer close(done)
		f()
	})
	return func() {
		if !prevent() {
			<-done
		}
	}
}
