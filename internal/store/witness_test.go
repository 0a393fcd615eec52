package store

import (
	"math/rand/v2"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/seed"
)

func TestAWitnessKnowsItsBlock(t *testing.T) {
	r := rand.New(rand.NewPCG(seed.Pick(t), 0))
	block := make([]byte, blockSize)
	for range 10000 {
		p, first := PBN(r.Uint64N(uint64(MaxPBN))>>r.IntN(36)), r.IntN(8)
		sectors := block[first*sectorSize:][:(1+r.IntN(8-first))*sectorSize]
		w := newWitness(p, first, sectors)
		if got := w.block(witnessPlace(p)); got != p || !w.agrees(p, block) {
			t.Fatalf("the witness %#x of block %d names block %d, or disagrees", w, p, got)
		}
		if sectors[r.IntN(len(sectors))] ^= 1 << r.IntN(8); w.agrees(p, block) {
			t.Fatalf("the witness %#x of block %d has missed a change", w, p)
		}
	}
}

func TestSealedBlocksHaveDifferentSums(t *testing.T) {
	a, b := make([]byte, blockSize), make([]byte, blockSize)
	seal(a, kindPage, 1)
	seal(b, kindPage, 2)
	if dataSum(a) == dataSum(b) {
		t.Error("one would pass for the other")
	}
}
