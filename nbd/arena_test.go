package nbd

import (
	"slices"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/seed"
)

func TestArenaMatchesModel(t *testing.T) {
	const blocks = 64
	rng := seed.Rand(t)
	a, err := newArena(blocks * blockSize)
	must(t, err)
	defer a.close()

	model := []byte(strings.Repeat(".", blocks))
	mark := func(b buffer, state string) {
		copy(model[b.start/blockSize:], strings.Repeat(state, roundUp(len(b.data))/blockSize))
	}
	var held []buffer
	for range 10_000 {
		if i := rng.IntN(2*len(held) + 1); i < len(held) {
			a.give(held[i])
			mark(held[i], ".")
			held = slices.Delete(held, i, i+1)
			continue
		}
		n := 1 + rng.IntN(8*blockSize)
		want := strings.Index(string(model), strings.Repeat(".", roundUp(n)/blockSize))
		b, ok := a.take(n)
		if ok != (want >= 0) || ok && (b.start != want*blockSize || len(b.data) != n) {
			t.Fatalf("take(%d) from %s gave %d bytes at %d", n, model, len(b.data), b.start)
		}
		if ok {
			mark(b, "x")
			held = append(held, b)
		}
	}
	for _, b := range held {
		a.give(b)
	}
	if !a.unused() {
		t.Errorf("with nothing held, the free spans are %v", a.free)
	}
}
