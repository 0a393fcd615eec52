package store

import "math/bits"

const (
	groupWords = 508 // fill the body of a block
	// groupBlocks is how many blocks one bitmap covers: 127 MiB.
	groupBlocks = groupWords * 64
)

type bitmap [groupWords]uint64

// group is a bitmap's worth of a bitset.
type group struct {
	count int
	words *bitmap // nil if the group is empty or full
}

// bitset is a set of blocks. Empty and full groups take next to no memory.
type bitset struct {
	groups []group
	count  Blocks
}

func groupOf(p PBN) int { return int(p / groupBlocks) }

// groupsBelow returns how many groups hold the blocks before end.
func groupsBelow(end PBN) int { return groupOf(end + groupBlocks - 1) }

func (b *bitset) add(r Run) {
	if n := groupsBelow(r.end()); n > len(b.groups) {
		b.groups = append(b.groups, make([]group, n-len(b.groups))...)
	}
	b.assign(r, true)
}

func (b *bitset) remove(r Run) { b.assign(r, false) }

func (b *bitset) assign(r Run, member bool) {
	for p := r.PBN; p < r.end() && groupOf(p) < len(b.groups); {
		g := &b.groups[groupOf(p)]
		lo := int(p % groupBlocks)
		hi := int(min(PBN(lo)+r.end()-p, groupBlocks))
		b.count -= Blocks(g.count)
		g.assign(lo, hi, member)
		b.count += Blocks(g.count)
		p += PBN(hi - lo)
	}
}

func (g *group) assign(lo, hi int, member bool) {
	uniform := 0
	if member {
		uniform = groupBlocks
	}
	if g.count == uniform || hi-lo == groupBlocks {
		*g = group{count: uniform}
		return
	}
	if g.words == nil {
		g.words = new(bitmap)
		if g.count == groupBlocks {
			for i := range g.words {
				g.words[i] = ^uint64(0)
			}
		}
	}
	for lo < hi {
		n := min(64-lo%64, hi-lo)
		mask := ^uint64(0) >> (64 - n) << (lo % 64)
		word := &g.words[lo/64]
		g.count -= bits.OnesCount64(*word)
		if member {
			*word |= mask
		} else {
			*word &^= mask
		}
		g.count += bits.OnesCount64(*word)
		lo += n
	}
	if g.count == uniform {
		g.words = nil
	}
}

// next returns the first block in [from, limit) that is or is not a member, or limit.
func (b *bitset) next(from, limit PBN, member bool) PBN {
	for p := from; p < limit; p = PBN(groupOf(p)+1) * groupBlocks {
		if groupOf(p) >= len(b.groups) {
			if member {
				break
			}
			return p
		}
		lo := int(p % groupBlocks)
		hi := int(min(PBN(lo)+limit-p, groupBlocks))
		if i := b.groups[groupOf(p)].next(lo, hi, member); i < hi {
			return p + PBN(i-lo)
		}
	}
	return limit
}

// next is like bitset.next, but may overshoot hi when it finds nothing.
func (g *group) next(lo, hi int, member bool) int {
	if g.words == nil {
		if (g.count > 0) == member {
			return lo
		}
		return hi
	}
	for ; lo < hi; lo += 64 - lo%64 {
		word := g.words[lo/64]
		if !member {
			word = ^word
		}
		if word >>= lo % 64; word != 0 {
			return lo + bits.TrailingZeros64(word)
		}
	}
	return hi
}

// nextRun returns the first run of members, or of others, in [from, limit).
// It is empty if there is none.
func (b *bitset) nextRun(from, limit PBN, member bool) Run {
	start := b.next(from, limit, member)
	return Run{start, Blocks(b.next(start, limit, !member) - start)}
}

// endBelow returns the block after the last member below limit, or 0.
func (b *bitset) endBelow(limit PBN) PBN {
	for g := min(groupsBelow(limit), len(b.groups)) - 1; g >= 0; g-- {
		base := PBN(g) * groupBlocks
		if end := b.groups[g].endBelow(int(min(limit-base, groupBlocks))); end > 0 {
			return base + PBN(end)
		}
	}
	return 0
}

func (g *group) endBelow(hi int) int {
	switch {
	case g.count == 0:
		return 0
	case g.words == nil:
		return hi
	}
	for ; hi > 0; hi = (hi - 1) &^ 63 {
		if word := g.words[(hi-1)/64] << (63 - (hi-1)%64); word != 0 {
			return hi - bits.LeadingZeros64(word)
		}
	}
	return 0
}

func (b *bitset) hasAny(r Run) bool { return b.next(r.PBN, r.end(), true) < r.end() }
func (b *bitset) hasAll(r Run) bool { return b.next(r.PBN, r.end(), false) == r.end() }

// appendGroup adds the group after the last one. It keeps words.
func (b *bitset) appendGroup(g group) {
	b.groups = append(b.groups, g)
	b.count += Blocks(g.count)
}

func (g group) clone() group {
	if g.words != nil {
		words := *g.words
		g.words = &words
	}
	return g
}
