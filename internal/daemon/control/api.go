package control

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/pprof"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/recorder"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

const (
	statusRoute     = "/v1/status"
	cacheRoute      = "/v1/cache"
	adviceRoute     = "/v1/cache/advice"
	dataCacheRoute  = "/v1/data-cache"
	dataAdviceRoute = "/v1/data-cache/advice"
	sizeRoute       = "/v1/size"
	capacityRoute   = "/v1/capacity"
	metricsRoute    = "/metrics"
)

var errReadOnly = errors.New("the volume is served with --read-only; change it after that server has stopped, or serve it writable")

// Volume is what the API needs of a *volume.Volume.
type Volume interface {
	Stats() volume.Stats
	ResizeCache(size int64) error
	ResizeDataCache(size int64) error
	SetCapacity(bytes int64) error
}

// Advisor is what the API needs of an *advice.Advisor.
type Advisor interface {
	Advise(mapPages int64) advice.Advice
	Resize(size int64) error
}

// API is what a server shows and lets be changed.
type API struct {
	Volume      Volume
	Disks       *Disks
	Advisor     Advisor
	DataAdvisor Advisor // nil if there is no data cache
	NBD         func() nbd.Stats
	Trace       func() recorder.Stats // nil if there is no recording
	Metrics     http.Handler

	File    string // the volume's, as Resolve returns it
	FileID  FileID
	Version string
	Started time.Time
	Logger  zerolog.Logger

	resizeMu sync.Mutex // gives the volume and the advisor their sizes in the same order
	history  history
}

// errorBody is the body of every refusal.
type errorBody struct {
	Error  string `json:"error"`
	Reason Reason `json:"reason,omitempty"` // only from the routes about disks
}

// replyBody is what a route answers with when it succeeds.
type replyBody interface {
	Status | advice.Advice | []Disk | Disk | Held | Received | Result
}

// Handler returns every route. It is for the control socket alone, whose file
// mode is the only access control.
func (a *API) Handler() http.Handler {
	mux := a.MetricsHandler()
	route(mux, http.MethodGet, statusRoute, a.getStatus)
	route(mux, http.MethodPut, cacheRoute, a.putCache)
	route(mux, http.MethodGet, adviceRoute, a.getAdvice)
	route(mux, http.MethodPut, dataCacheRoute, a.withDataCache(a.putDataCache))
	route(mux, http.MethodGet, dataAdviceRoute, a.withDataCache(a.getDataAdvice))
	route(mux, http.MethodPut, sizeRoute, a.putVolume(a.growDefault, volume.ErrDiskSize))
	route(mux, http.MethodPut, capacityRoute, a.putVolume(a.Volume.SetCapacity, volume.ErrCapacity))
	a.Disks.register(mux, a.Logger)
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/cmdline", pprof.Cmdline)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}

// MetricsHandler returns /metrics and nothing else, for a TCP port.
func (a *API) MetricsHandler() *http.ServeMux {
	mux := http.NewServeMux()
	route(mux, http.MethodGet, metricsRoute, a.Metrics.ServeHTTP)
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		refuse(w, http.StatusNotFound, fmt.Errorf("there is no route %.100q", r.URL.Path))
	})
	return mux
}

// route refuses other methods itself, because the mux would not do so in JSON.
func route(mux *http.ServeMux, method, path string, handler http.HandlerFunc) {
	mux.HandleFunc(method+" "+path, handler)
	mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Allow", method)
		refuse(w, http.StatusMethodNotAllowed, fmt.Errorf("%s takes %s, not %.20s", path, method, r.Method))
	})
}

func (a *API) getStatus(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, a.status())
}

func (a *API) growDefault(size int64) error {
	_, err := a.Disks.grow(Grow{SizeBytes: &size})
	return err
}

// putVolume returns a handler that changes one of the volume's sizes with set,
// which refuses a wrong size with errWrong.
func (a *API) putVolume(set func(size int64) error, errWrong error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		size, ok := readSize(w, r)
		if !ok {
			return
		}
		switch err := set(size); {
		case errors.Is(err, errWrong), Refused(err, BadSize):
			refuse(w, http.StatusBadRequest, err)
		case errors.Is(err, volume.ErrNotFound):
			refuse(w, http.StatusNotFound, err)
		case errors.Is(err, syscall.EROFS):
			refuse(w, http.StatusConflict, errReadOnly)
		case err != nil:
			refuse(w, http.StatusInternalServerError, err)
		default:
			reply(w, http.StatusOK, a.status())
		}
	}
}

func refuse(w http.ResponseWriter, code int, err error) {
	reply(w, code, errorBody{Error: err.Error()})
}

func reply[T replyBody | errorBody](w http.ResponseWriter, code int, body T) {
	w.Header().Set("Content-Type", "application/json")
	var text bytes.Buffer
	_ = json.NewEncoder(&text).Encode(body) // each of these types has a JSON form
	w.Header().Set("Content-Length", strconv.Itoa(text.Len()))
	w.WriteHeader(code)
	_, _ = text.WriteTo(w) // fails only if the client has gone
}
