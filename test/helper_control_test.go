package test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

type serverStatus struct {
	volumeInfo
	Health   string     `json:"health"`
	Problems []string   `json:"problems"`
	Clients  []struct{} `json:"clients"`
	Cache    cacheState `json:"cache"`
}

type cacheState struct {
	SizeBytes   int64 `json:"size_bytes"`
	TargetBytes int64 `json:"target_bytes"`
	Resizing    bool  `json:"resizing"`
	Resizes     int   `json:"resizes"`
	Hits        int64 `json:"hits"`
	Misses      int64 `json:"misses"`
	DirtyPages  int64 `json:"dirty_pages"`
}

func status(t *testing.T, args ...string) serverStatus {
	t.Helper()
	return runJSON[serverStatus](t, thinbdPath(t), append([]string{"status", "--json"}, args...)...)
}

// expectHealth demands a health, with a problem that holds cause.
func (s *server) expectHealth(health, cause string) {
	s.t.Helper()
	if got := status(s.t, s.disk); got.Health != health || !strings.Contains(fmt.Sprint(got.Problems), cause) {
		s.t.Errorf("the health is %s: %q; want %s and %q", got.Health, got.Problems, health, cause)
	}
}

// expectMetrics demands that the metrics on the control socket hold each text.
func (s *server) expectMetrics(texts ...string) {
	s.t.Helper()
	_, metrics := request(s.t, "unix", s.printed("Control"), http.MethodGet, "/metrics", "")
	for _, want := range texts {
		if !strings.Contains(metrics, want) {
			s.t.Errorf("want %q in:\n%s", want, metrics)
		}
	}
}

// resize waits for a resize, and demands that it took effect.
func (s *server) resize(size int64) {
	s.t.Helper()
	thinbd(s.t, "cache", "resize", strconv.FormatInt(size, 10), s.disk)
	c := status(s.t, s.disk).Cache
	if c.SizeBytes != size || c.TargetBytes != size || c.Resizing {
		s.t.Fatalf("after a resize to %d: %+v", size, c)
	}
}

// printed returns what follows a label in the server's banner.
func (s *server) printed(label string) string {
	s.t.Helper()
	match := regexp.MustCompile(label + `: +(.+)\n`).FindStringSubmatch(s.stdout())
	if match == nil {
		s.t.Fatalf("no %s in:\n%s", label, s.stdout())
	}
	return match[1]
}

// request makes an HTTP request on a unix socket, or on a TCP address.
func request(t *testing.T, network, address, method, path, body string) (code int, reply string) {
	t.Helper()
	client := http.Client{Timeout: patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return net.Dial(network, address) },
	}}
	r, err := http.NewRequest(method, "http://thinbd"+path, strings.NewReader(body))
	must(t, err)
	response, err := client.Do(r)
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(text)
}

// awaitHealth waits for a health, with a problem that holds cause.
func awaitHealth(s *server, health, cause string) {
	s.t.Helper()
	var got serverStatus
	defer func() {
		if s.t.Failed() {
			s.t.Logf("the health is %s: %q", got.Health, got.Problems)
		}
	}()
	waitFor(s.t, fmt.Sprintf("the health %s, with %q", health, cause), func() bool {
		got = status(s.t, "--control", s.printed("Control"))
		return got.Health == health && strings.Contains(fmt.Sprint(got.Problems), cause)
	})
}
