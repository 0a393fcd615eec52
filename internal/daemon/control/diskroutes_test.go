package control

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

// newDisksAPI serves a real volume with the disk "default".
func newDisksAPI(t *testing.T) (http.Handler, *volume.Volume) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk.img")
	must(t, volume.Create(path, volume.CreateOptions{Size: 1 << 20}))
	v, err := volume.Open(path, volume.DefaultOptions())
	must(t, err)
	t.Cleanup(func() { must(t, v.Close()) })
	api := newAPI(new(fakeVolume))
	api.Volume, api.Disks = v, &Disks{Volume: v}
	return api.Handler(), v
}

func TestBothRoutesAnnounceAGrownDisk(t *testing.T) {
	_, v := newDisksAPI(t)
	must(t, v.Add("a", 4096))
	var told []string
	api := newAPI(new(fakeVolume))
	api.Disks = &Disks{Volume: v, Alias: "main", OnGrow: func(export string, size int64) { told = append(told, fmt.Sprint(export, " ", size)) }}
	h := api.Handler()
	ask(t, h, http.MethodPut, sizeRoute, `{"size_bytes": 2097152}`)
	ask(t, h, http.MethodPost, "/v1/grow", `{"name": "a", "by_bytes": 4096}`)
	if code, message := ask(t, h, http.MethodPut, sizeRoute, `{"size_bytes": 4096}`); code != http.StatusBadRequest {
		t.Errorf("shrinking: %d %s", code, message)
	}
	if want := []string{"main 2097152", "a 8192"}; !slices.Equal(told, want) {
		t.Errorf("the server was told %q, want %q", told, want)
	}
}

func TestStatusNamesTheDiskBehindAnAlias(t *testing.T) {
	api := newAPI(new(fakeVolume))
	api.Disks.Alias = "main"
	got := api.connections([]nbd.Client{{Export: "main", Label: "/dev/nbd0"}, {Export: "a@1"}})
	want := []Connection{{Address: "unix", Disk: "default", Label: "/dev/nbd0"}, {Address: "unix", Disk: "a@1"}}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestRoutesAboutDisks(t *testing.T) {
	h, v := newDisksAPI(t)
	attached, err := v.OpenDisk("default", "somebody")
	must(t, err)
	defer attached.Close()
	for _, c := range []struct {
		request, body string
		code          int
		want          string
	}{
		{"POST /v1/add", `{"name": "a", "size_bytes": 4096}`, 200, `{}`},
		{"POST /v1/add", `{"name": "a", "size_bytes": 4096}`, 409, `"reason":"exists"`},
		{"POST /v1/add", `{"name": "-", "size_bytes": 4096}`, 400, `"reason":"bad_name"`},
		{"POST /v1/add", `{"name": "b"}`, 400, `"reason":"bad_size"`},
		{"POST /v1/snapshot", `{"names": ["a@1", "default@1"]}`, 200, `{}`},
		{"POST /v1/snapshot", `{"names": ["b@1"]}`, 404, `"reason":"not_found"`},
		{"POST /v1/snapshot", `{}`, 400, `names is missing`},
		{"POST /v1/clone", `{"source": "a@1", "names": ["b"]}`, 200, `{}`},
		{"POST /v1/clone", `{"source": "a@1", "names": []}`, 400, `names is missing`},
		{"POST /v1/grow", `{"name": "a", "by_bytes": 4096}`, 200, `{"from_bytes":4096,"size_bytes":8192}`},
		{"POST /v1/grow", `{"size_bytes": 2097152}`, 200, `{"from_bytes":1048576,"size_bytes":2097152}`},
		{"POST /v1/grow", `{"name": "a", "by_bytes": 9223372036854775807}`, 400, `1 PiB`},
		{"POST /v1/grow", `{"name": "a", "by_bytes": -1}`, 400, `cannot shrink`},
		{"POST /v1/grow", `{"name": "a"}`, 400, `either`},
		{"POST /v1/rollback", `{"snapshot": "a@1"}`, 200, `{}`},
		{"POST /v1/rollback", `{"snapshot": "default@1"}`, 409, `"reason":"attached"`},
		{"POST /v1/rename", `{"from": "b", "to": "c"}`, 200, `{}`},
		{"GET /v1/disks/c", ``, 200, `"origin":"a@1"`},
		{"GET /v1/disks/a@1", ``, 200, `"kind":"snapshot"`},
		{"GET /v1/disks/b", ``, 404, `"reason":"not_found"`},
		{"GET /v1/disks/-", ``, 400, `"reason":"bad_name"`},
		{"GET /v1/disks", ``, 200, `[{"name":"a","kind":"disk",`},
		{"GET /v1/held", ``, 200, `{"held_bytes":0}`},
		{"GET /v1/delete", ``, 405, `takes POST`},
		{"POST /v1/delete", `{"names": ["a"]}`, 409, `"reason":"has_snapshots"`},
		{"POST /v1/delete", `{"names": ["a"], "with_snapshots": true}`, 200, `{"freed_bytes":0}`},

		// None of these may delete c.
		{"POST /v1/delete", `{"names": ["c"], "dry_run": true}`, 200, `{"freed_bytes":0}`},
		{"POST /v1/delete", `{"names": ["c"], "dryrun": true}`, 400, `unknown field`},
		{"POST /v1/delete", `{"names": ["c"], "dry_run": null}`, 400, `cannot be null`},
		{"POST /v1/delete", `{"names": ["c"], "dry_run": "yes"}`, 400, `dry_run cannot take the string`},
		{"POST /v1/delete", `{"names": ["c"], "dry_run": true, "dry_run": false}`, 400, `twice`},
		{"POST /v1/delete", `{"names": ["c", null]}`, 400, `"reason":"bad_name"`},
		{"POST /v1/delete", `{"names": ["c"]}` + strings.Repeat(" ", maxChangeBody), 413, `limit`},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		w := httptest.NewRecorder()
		h.ServeHTTP(w, httptest.NewRequest(method, path, strings.NewReader(c.body)))
		if w.Code != c.code || !strings.Contains(w.Body.String(), c.want) {
			t.Errorf("%s %.100s: %d %s, want %d with %s", c.request, c.body, w.Code, w.Body, c.code, c.want)
		}
	}
	if got := v.Names(); !slices.Equal(got, []string{"c", "default", "default@1"}) {
		t.Errorf("the volume has %q", got)
	}
}

func TestThousandsOfLongNames(t *testing.T) {
	isolate(t)
	h, _ := newDisksAPI(t)
	serveAt(t, "s", h)
	target, names := Served(NewClient("s")), make([]string, 5000)
	for i := range names {
		names[i] = fmt.Sprintf("%0128d", i)
	}
	_, err := Apply(t.Context(), target, Clone{Source: "default", Names: names})
	must(t, err)
	if all, err := target.List(t.Context()); err != nil || len(all) != len(names)+1 {
		t.Errorf("%d are listed (%v)", len(all), err)
	}
	if _, err := Apply(t.Context(), target, Clone{Source: "default", Names: names}); !Refused(err, Exists) {
		t.Errorf("the same again: %v", err)
	}
}

func TestAChangeWaitsForAClientThatIsLeaving(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for leavesAfter, want := range map[time.Duration]error{detachWait / 2: nil, 2 * detachWait: volume.ErrAttached} {
			start := time.Now()
			err := onceDetached(t.Context(), func() error {
				if time.Since(start) < leavesAfter {
					return volume.ErrAttached
				}
				return nil
			})
			if !errors.Is(err, want) {
				t.Errorf("it leaves after %v: %v", leavesAfter, err)
			}
		}
	})
}

func TestLongWorkOutlastsTheTimeoutsButNotTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
		stop := Serve(l, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			answer(w, r, func(ctx context.Context) (Done, error) {
				select {
				case <-time.After(time.Hour):
					return Done{}, nil
				case <-ctx.Done():
					return Done{}, ctx.Err()
				}
			})
		}), zerolog.Nop())
		for _, want := range []int{http.StatusOK, http.StatusServiceUnavailable} {
			near, far := net.Pipe()
			l.conns <- far
			if want != http.StatusOK {
				time.AfterFunc(time.Minute, stop)
			}
			_, err := fmt.Fprint(near, "GET / HTTP/1.0\r\n\r\n")
			must(t, err)
			got, err := io.ReadAll(near)
			if err != nil || !strings.HasPrefix(string(got), fmt.Sprint("HTTP/1.0 ", want)) {
				t.Errorf("got %q (%v), want %d", got, err, want)
			}
		}
		time.Sleep(stopTimeout)
	})
}

func TestASlowClientIsDropped(t *testing.T) {
	const request = "GET / HTTP/1.1\r\nHost: thinbd\r\n\r\n"
	for name, c := range map[string]struct {
		sends  string
		reads  bool
		atMost time.Duration
	}{
		"it never ends its request": {request[:10], true, 10 * time.Second},
		"it never reads the reply":  {request, false, 30 * time.Second},
		"it stays idle":             {request, true, 2 * time.Minute},
	} {
		synctest.Test(t, func(t *testing.T) {
			l := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
			defer Serve(l, http.NotFoundHandler(), zerolog.Nop())()
			near, far := net.Pipe()
			defer near.Close()
			l.conns <- far
			_, err := fmt.Fprint(near, c.sends)
			must(t, err)
			if c.reads {
				go io.Copy(io.Discard, near) //nolint:errcheck // it ends with the connection
			}
			time.Sleep(c.atMost + time.Second)
			if far.SetDeadline(time.Time{}) == nil { // that fails once it is closed
				t.Errorf("%s, and is still connected after %v", name, c.atMost)
			}
		})
	}
}

// pipeListener lets a server run on synctest's clock.
type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error { close(l.closed); return nil }
func (*pipeListener) Addr() net.Addr { return &net.UnixAddr{} }

func TestAnOlderServerCanStillGrowItsDisk(t *testing.T) {
	isolate(t)
	h, v := newDisksAPI(t)
	serveAt(t, "s", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			r.URL.Path = "/unknown"
		}
		h.ServeHTTP(w, r)
	}))
	target := Served(NewClient("s"))
	grown, err := target.Grow(t.Context(), Grow{ByBytes: new(int64(1 << 20))})
	if err != nil || grown != (Grown{1 << 20, 2 << 20}) || v.Stats().Size != 2<<20 {
		t.Errorf("%+v (%v)", grown, err)
	}
	if _, err := target.Grow(t.Context(), Grow{Name: "a", ByBytes: new(int64(1))}); !errors.Is(err, errOlderServer) {
		t.Errorf("another disk: %v", err)
	}
}
