package store

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestBitsetMatchesModel(t *testing.T) {
	const size = 3 * groupBlocks
	// Edges of words and groups are where the faults would be.
	place := rapid.Custom(func(t *rapid.T) PBN {
		edge := rapid.SampledFrom([]int{0, 64, 640, groupBlocks, 2 * groupBlocks, size}).Draw(t, "edge")
		return PBN(min(max(edge+rapid.IntRange(-70, 70).Draw(t, "shift"), 0), size))
	})
	rapid.Check(t, func(t *rapid.T) {
		var b bitset
		want := make([]bool, size)
		var count Blocks
		for range 12 {
			p, q, member := place.Draw(t, "from"), place.Draw(t, "to"), rapid.Bool().Draw(t, "member")
			r := Run{min(p, q), Blocks(max(p, q) - min(p, q))}
			first := r.end()
			if i := slices.Index(want[r.PBN:r.end()], member); i >= 0 {
				first = r.PBN + PBN(i)
			}
			if got := b.next(r.PBN, r.end(), member); got != first {
				t.Fatalf("next(%+v, %v) = %d, want %d", r, member, got, first)
			}

			end := r.end()
			for end > 0 && !want[end-1] {
				end--
			}
			if got := b.endBelow(r.end()); got != end {
				t.Fatalf("endBelow(%d) = %d, want %d", r.end(), got, end)
			}

			if member {
				b.add(r)
			} else {
				b.remove(r)
			}
			for i := r.PBN; i < r.end(); i++ {
				if want[i] != member && member {
					count++
				} else if want[i] != member {
					count--
				}
				want[i] = member
			}
			if b.count != count {
				t.Fatalf("count is %d, want %d", b.count, count)
			}
		}
	})
}
