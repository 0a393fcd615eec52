package main

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

func TestAwaitResize(t *testing.T) {
	const target = 100
	shrinking := func(size int64) control.Cache {
		return control.Cache{FromBytes: 500, SizeBytes: size, TargetBytes: target, Resizing: size != target}
	}
	for want, last := range map[string][]control.Cache{
		"":                                       {shrinking(target)},
		"another resize, to 7 B, replaced":       {{SizeBytes: target, TargetBytes: 7, Resizing: true}},
		"no further than 200 B: disk full":       {{SizeBytes: 200, TargetBytes: target, ResizeError: "disk full"}},
		"stopped at 200 B":                       {{SizeBytes: 200, TargetBytes: target}},
		"lost the server during the resize: no ": nil,
	} {
		polls := append([]control.Cache{shrinking(200)}, last...)
		poll := func(context.Context) (s control.Status, err error) {
			if len(polls) == 0 {
				return s, control.ErrNoServer
			}
			s.Cache, polls = polls[0], polls[1:]
			return s, nil
		}
		var percents []int64
		err := awaitResize(t.Context(), poll, mapCache, shrinking(500), target, func(c control.Cache) {
			done, total := resizeProgress(c)
			percents = append(percents, 100*done/total)
		})
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) || !slices.Equal(percents, []int64{0, 75}) {
			t.Errorf("got %v after %v, want %q", err, percents, want)
		}
	}
}
