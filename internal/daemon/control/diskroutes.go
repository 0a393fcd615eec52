package control

import (
	"context"
	"net/http"
	"time"

	"github.com/rs/zerolog"
)

const (
	disksRoute = "/v1/disks"
	heldRoute  = "/v1/held"

	// maxChangeBody has room for 30,000 names of the greatest length.
	maxChangeBody = 8 << 20

	// maxLogged is how much of a body goes into the server's log.
	maxLogged = 512
)

func (d *Disks) register(mux *http.ServeMux, log zerolog.Logger) {
	route(mux, http.MethodGet, disksRoute, func(w http.ResponseWriter, r *http.Request) {
		answer(w, r, func(ctx context.Context) ([]Disk, error) { return d.list(ctx) })
	})
	route(mux, http.MethodGet, disksRoute+"/{name}", func(w http.ResponseWriter, r *http.Request) {
		answer(w, r, func(ctx context.Context) (Disk, error) { return d.describe(ctx, r.PathValue("name")) })
	})
	route(mux, http.MethodGet, heldRoute, func(w http.ResponseWriter, r *http.Request) { answer(w, r, d.held) })
	routeChange[Add](mux, d, log)
	routeChange[Snapshot](mux, d, log)
	routeChange[Clone](mux, d, log)
	routeChange[Rollback](mux, d, log)
	routeChange[Rename](mux, d, log)
	routeChange[Delete](mux, d, log)
	routeChange[Grow](mux, d, log)
	d.registerStreams(mux, log)
}

func routeChange[C Change[R], R Result](mux *http.ServeMux, d *Disks, log zerolog.Logger) {
	var zero C
	route(mux, http.MethodPost, zero.route(), func(w http.ResponseWriter, r *http.Request) {
		body, ok := readBody(w, r, maxChangeBody)
		if !ok {
			return
		}
		answer(w, r, func(ctx context.Context) (result R, err error) {
			change, err := parseChange[C](body)
			if err != nil {
				return result, &Refusal{BadRequest, err.Error()}
			}
			if result, err = change.apply(ctx, d); err == nil {
				log.Info().Str("route", zero.route()).Bytes("request", body[:min(len(body), maxLogged)]).Msg("carried out a request")
			}
			return result, err
		})
	})
}

// answer replies with the result of work, however long that takes. The context
// ends if the client leaves or the server stops.
func answer[T replyBody](w http.ResponseWriter, r *http.Request, work func(context.Context) (T, error)) {
	// Setting a deadline fails only on a connection that no reply would reach.
	deadlines := http.NewResponseController(w)
	_ = deadlines.SetWriteDeadline(time.Time{})
	result, err := work(r.Context())
	_ = deadlines.SetWriteDeadline(time.Now().Add(writeTimeout))
	if err != nil {
		refusal := asRefusal(err)
		reply(w, refusal.Reason.httpStatus(), errorBody{refusal.Message, refusal.Reason})
		return
	}
	reply(w, http.StatusOK, result)
}
