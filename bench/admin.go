package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/thinbd/thinbd/volume"
)

// change is the body of a request that makes or deletes disks or snapshots.
type change struct {
	Source string   `json:"source,omitempty"`
	Names  []string `json:"names"`
}

func (s *server) post(ctx context.Context, route string, c change) ([]byte, error) {
	body, err := json.Marshal(c)
	if err != nil {
		return nil, err
	}
	return s.request(ctx, http.MethodPost, route, bytes.NewReader(body))
}

func (s *server) snapshot(ctx context.Context, name string) error {
	_, err := s.post(ctx, "/v1/snapshot", change{Names: []string{name}})
	return err
}

func (s *server) clone(ctx context.Context, source string, names ...string) error {
	_, err := s.post(ctx, "/v1/clone", change{Source: source, Names: names})
	return err
}

// cloneDefault takes a snapshot of the default disk, and makes n clones of that.
func (s *server) cloneDefault(ctx context.Context, n int) (names []string, err error) {
	origin := snapshotOfDefault("origin")
	if err := s.snapshot(ctx, origin); err != nil {
		return nil, err
	}
	names = numbered("clone", n)
	return names, s.clone(ctx, origin, names...)
}

// remove deletes a disk or a snapshot, and returns once its space is free.
func (s *server) remove(ctx context.Context, name string) (freedBytes int64, err error) {
	body, err := s.post(ctx, "/v1/delete", change{Names: []string{name}})
	if err != nil {
		return 0, err
	}
	var reply struct {
		Freed *int64 `json:"freed_bytes"`
	}
	if json.Unmarshal(body, &reply) != nil || reply.Freed == nil {
		return 0, fmt.Errorf("the reply to a delete has no freed_bytes: %s", body)
	}
	return *reply.Freed, nil
}

// runThinbd runs a command on a volume, which may be served or not, and returns what it printed.
func (r *rig) runThinbd(ctx context.Context, verb, file string, args ...string) ([]byte, error) {
	return output(command(ctx, r.thinbd, append([]string{verb, file, "--control", r.controlSocket()}, args...)...))
}

func snapshotOfDefault(name string) string { return volume.DefaultDisk + "@" + name }

// numbered returns n names that start with prefix.
func numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint(prefix, i)
	}
	return names
}
