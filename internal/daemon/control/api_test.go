package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/listen"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type fakeVolume struct {
	stats   volume.Stats
	refusal error
	resizes []int64
}

func (v *fakeVolume) Stats() volume.Stats { return v.stats }

func (*fakeVolume) SetCapacity(int64) error { return errors.ErrUnsupported }

func (v *fakeVolume) ResizeCache(size int64) error {
	v.resizes = append(v.resizes, size)
	return v.refusal
}

func (v *fakeVolume) ResizeDataCache(size int64) error {
	v.stats.DataResize.Target = int(size / 4096)
	return v.refusal
}

type fakeAdvisor struct{ resizes []int64 }

func (*fakeAdvisor) Advise(int64) advice.Advice { return advice.Advice{} }

func (a *fakeAdvisor) Resize(size int64) error {
	a.resizes = append(a.resizes, size)
	return nil
}

func newAPI(v *fakeVolume) *API {
	v.stats.ID = "id"
	return &API{
		Volume:  v,
		Disks:   new(Disks),
		Advisor: new(fakeAdvisor),
		NBD:     func() nbd.Stats { return nbd.Stats{} },
		Metrics: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}),
	}
}

// ask returns the code of a reply and, if that is no success, its message.
func ask(t *testing.T, h http.Handler, method, path, body string) (int, string) {
	t.Helper()
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(method, path, strings.NewReader(body)))
	var refusal errorBody
	if w.Code != http.StatusOK {
		must(t, json.Unmarshal(w.Body.Bytes(), &refusal))
	}
	return w.Code, refusal.Error
}

func TestOnlyAWellFormedSizeReachesTheVolume(t *testing.T) {
	v := new(fakeVolume)
	h := newAPI(v).Handler()
	for body, want := range map[string]string{
		``:                                     "empty",
		`{"size_bytes": 1`:                     "not JSON",
		`{"size_bytes": 1} {}`:                 "not JSON",
		`null`:                                 "not a JSON object",
		`[1]`:                                  "not a JSON object",
		`{}`:                                   "is missing",
		`{"size": 1}`:                          `unknown field "size"`,
		`{"Size_Bytes": 1}`:                    `unknown field "Size_Bytes"`,
		`{"size_bytes": 1, "wait": true}`:      `unknown field "wait"`,
		`{"size_bytes": 1, "size_bytes": 2}`:   "twice",
		`{"size_bytes": -1}`:                   "negative",
		`{"size_bytes": 1.5}`:                  "whole number",
		`{"size_bytes": 1e6}`:                  "whole number",
		`{"size_bytes": "64M"}`:                "whole number",
		`{"size_bytes": null}`:                 "whole number",
		`{"size_bytes": 99999999999999999999}`: "too large",
	} {
		if code, message := ask(t, h, http.MethodPut, cacheRoute, body); code != http.StatusBadRequest || !strings.Contains(message, want) {
			t.Errorf("%s: %d %q, want 400 with %q", body, code, message, want)
		}
	}
	longest := fmt.Sprintf("%-*s", maxSizeBody, `{ "size_bytes" : 1048576 }`)
	if code, _ := ask(t, h, http.MethodPut, cacheRoute, longest+" "); code != http.StatusRequestEntityTooLarge {
		t.Errorf("a body past the limit: %d", code)
	}
	if code, message := ask(t, h, http.MethodPut, cacheRoute, longest); code != http.StatusOK {
		t.Errorf("a body at the limit: %d %s", code, message)
	}
	if !slices.Equal(v.resizes, []int64{1 << 20}) {
		t.Errorf("the volume was asked for %v", v.resizes)
	}
}

func TestARefusalSaysWhoseFaultItIs(t *testing.T) {
	for refusal, want := range map[error]int{
		fmt.Errorf("%w: too small", volume.ErrCacheSize): http.StatusBadRequest,
		os.ErrClosed: http.StatusInternalServerError,
	} {
		code, message := ask(t, newAPI(&fakeVolume{refusal: refusal}).Handler(), http.MethodPut, cacheRoute, `{"size_bytes": 1}`)
		if code != want || !strings.HasPrefix(message, refusal.Error()) {
			t.Errorf("%v: %d %q, want %d", refusal, code, message, want)
		}
	}
}

func TestTheAdvisorHearsOnlyOfAcceptedSizes(t *testing.T) {
	v := new(fakeVolume)
	api := newAPI(v)
	ask(t, api.Handler(), http.MethodPut, cacheRoute, `{"size_bytes": 1048576}`)
	v.refusal = volume.ErrCacheSize
	ask(t, api.Handler(), http.MethodPut, cacheRoute, `{"size_bytes": 1}`)
	if got := api.Advisor.(*fakeAdvisor).resizes; !slices.Equal(got, []int64{1 << 20}) {
		t.Errorf("the advisor heard of %v", got)
	}
}

func TestRoutes(t *testing.T) {
	api := newAPI(new(fakeVolume))
	for _, c := range []struct {
		method, path     string
		control, metrics int
	}{
		{"GET", "/metrics", 200, 200},
		{"POST", "/metrics", 405, 405},
		{"GET", "/v1/status", 200, 404},
		{"PUT", "/v1/cache", 400, 404},
		{"POST", "/v1/cache", 405, 404},
		{"PUT", "/v1/capacity", 400, 404},
		{"GET", "/v1/capacity", 405, 404},
		{"GET", "/v1/cache/advice", 200, 404},
		{"PUT", "/v1/cache/advice", 405, 404},
		{"GET", "/debug/pprof/heap", 200, 404},
		{"GET", "/", 404, 404},
	} {
		control, _ := ask(t, api.Handler(), c.method, c.path, "")
		metrics, _ := ask(t, api.MetricsHandler(), c.method, c.path, "")
		if control != c.control || metrics != c.metrics {
			t.Errorf("got %d and %d, want %+v", control, metrics, c)
		}
	}
}

func TestStatusCountsLeavesOnly(t *testing.T) {
	var s volume.Stats
	s.Cache.Hits[volume.LeafPages], s.Cache.Hits[volume.InteriorPages] = 1, 10
	s.Cache.Misses[volume.LeafPages], s.Cache.Misses[volume.InteriorPages] = 2, 20
	if c := newCache(s.Cache, volume.LeafPages, s.Resize, s.CacheMax); c.Hits != 1 || c.Misses != 2 {
		t.Errorf("%+v", c)
	}
}

func serveAt(t *testing.T, path string, h http.Handler) {
	t.Helper()
	l, err := listen.Unix(path)
	must(t, err)
	t.Cleanup(Serve(l, h, zerolog.Nop()))
}

func TestClientTellsOtherProgramsFromThinbd(t *testing.T) {
	isolate(t)
	for i, body := range []string{"{}", "<html>", ""} {
		path := fmt.Sprint(i, suffix)
		serveAt(t, path, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) }))
		if _, err := NewClient(path).Status(t.Context()); err == nil || !strings.Contains(err.Error(), "does not answer as") {
			t.Errorf("%q: %v", body, err)
		}
	}
	if _, err := NewClient("missing").Status(t.Context()); !errors.Is(err, ErrNoServer) {
		t.Error(err)
	}
}

func TestClientGivesUpOnASilentServer(t *testing.T) {
	isolate(t)
	l, err := listen.Unix("s")
	must(t, err)
	defer l.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if _, err := NewClient("s").Status(ctx); err == nil || !strings.Contains(err.Error(), "not answering") {
		t.Error(err)
	}
}

func TestConnectionsAreLimited(t *testing.T) {
	isolate(t)
	serveAt(t, "s", newAPI(new(fakeVolume)).Handler())
	var held []net.Conn
	for range maxConnections {
		conn, err := listen.DialUnix("s")
		must(t, err)
		held = append(held, conn)
	}
	client := NewClient("s")
	if _, err := client.Status(t.Context()); err == nil || !strings.Contains(err.Error(), "limit of 128 connections") {
		t.Errorf("a connection past the limit: %v", err)
	}
	for _, conn := range held {
		conn.Close()
	}
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		if _, err := client.Status(t.Context()); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}
