package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// get fetches a route of thinbd's control socket.
func (s *server) get(ctx context.Context, route string) ([]byte, error) {
	return s.request(ctx, http.MethodGet, route, nil)
}

// request calls a route on a new connection, and returns the body of the reply.
func (s *server) request(ctx context.Context, method, route string, content io.Reader) ([]byte, error) {
	client := http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", s.control)
		},
	}}
	req, err := http.NewRequestWithContext(ctx, method, "http://thinbd"+route, content)
	if err != nil {
		return nil, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s: %s", method, route, resp.Status, body)
	}
	return body, err
}

// profile saves a CPU profile of thinbd's next seconds.
func (s *server) profile(ctx context.Context, path string, seconds int) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	profile, err := s.get(ctx, fmt.Sprintf("/debug/pprof/profile?seconds=%d", seconds))
	if err != nil {
		return err
	}
	return os.WriteFile(path, profile, 0o666)
}

// checkpoints returns how many thinbd has made since its start; 0 for a peer.
func (s *server) checkpoints(ctx context.Context) (float64, error) {
	if s.product != thinbd {
		return 0, nil
	}
	metrics, err := s.get(ctx, "/metrics")
	if err != nil {
		return 0, err
	}
	return numberAfter("thinbd_volume_checkpoints_total ", metrics)
}

// numberAfter returns the first field after prefix, on the line that starts with it.
func numberAfter(prefix string, text []byte) (float64, error) {
	for line := range strings.Lines(string(text)) {
		if rest, ok := strings.CutPrefix(line, prefix); ok {
			number, _, _ := strings.Cut(strings.TrimSpace(rest), " ")
			return strconv.ParseFloat(number, 64)
		}
	}
	return 0, fmt.Errorf("no line starts with %q", prefix)
}
