package main

import (
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/daemon/advice"
)

func TestAdviceScreen(t *testing.T) {
	a := advice.Advice{Ready: true, SizeBytes: 1 << 20, MaxBytes: 4 << 20, RecommendedBytes: 2 << 20, Curve: []advice.Point{
		{SizeBytes: 512 << 10, MissRatio: 0.75, Settled: true},
		{SizeBytes: 1 << 20, MissRatio: 0.5, Settled: true},
		{SizeBytes: 2 << 20, MissRatio: 0.25, Settled: true},
		{SizeBytes: 4 << 20, MissRatio: 0.125},
	}}
	const want = `Cache       Predicted miss ratio
512 KiB     [###############.....]  75.0%
1 MiB       [##########..........]  50.0% present
2 MiB       [#####...............]  25.0% recommended
4 MiB       [##..................]  12.5% seen too little

The smallest size worth having is 2 MiB. To set it:
  thinbd cache resize 2M 'my disk'
`
	if got := adviceScreen(a, mapCache, serverChoice{file: "my disk"}); got != want {
		t.Errorf("got:\n%s", got)
	}
	a.Curve[3].Settled, a.RecommendedBytes = true, 1028<<10
	if got := adviceScreen(a, dataCache, serverChoice{}); !strings.Contains(got, "resize 1028K --data\n") || !strings.Contains(got, "--data-cache-max") {
		t.Errorf("for the data cache:\n%s", got)
	}
	if got := adviceScreen(a, mapCache, serverChoice{socket: "s"}); !strings.Contains(got, "resize 1028K --control s\n") || !strings.Contains(got, "--cache-max") {
		t.Errorf("got:\n%s", got)
	}
}

func TestAdviceScreenEndsAtTheWholeMap(t *testing.T) {
	a := advice.Advice{Ready: true, SizeBytes: 64 << 20, MaxBytes: 1 << 30, MapBytes: 2970 << 10, RecommendedBytes: 3584 << 10}
	for _, size := range []int64{3584 << 10, 8 << 20, 64 << 20, 512 << 20} {
		a.Curve = append(a.Curve, advice.Point{SizeBytes: size, Settled: true})
	}
	const want = `Cache       Predicted miss ratio
3.5 MiB     [....................]   0.0% recommended, holds the whole map of 2.9 MiB
64 MiB      [....................]   0.0% present

The smallest size worth having is 3.5 MiB. To set it:
  thinbd cache resize 3584K
No size below 3.5 MiB was tried; the curve reaches lower once the cache has shrunk.
`
	if got := adviceScreen(a, mapCache, serverChoice{}); got != want {
		t.Errorf("got:\n%s", got)
	}
}
