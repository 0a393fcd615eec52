package store

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aligned"
)

// A checkpoint stores free space as a bitmap block for each group that is
// neither empty nor full, and an index: a chain of blocks that lists every
// group's home, then the runs of the metadata reserve. Bitmaps are copied on
// write, and the index is written anew each time.
//
// These blocks come from the reserve, so choosing them changes no bitmap. The
// list of runs still includes them, and loading leaves them out.
const (
	indexEntries    = BodyStart + 8 // after the PBN of the next block
	indexEntrySize  = 16
	entriesPerIndex = (BodyEnd - indexEntries) / indexEntrySize

	// Homes that are no block: the superblocks live there.
	homeEmpty PBN = 0
	homeFull  PBN = 1

	// maxReserve bounds what a damaged index or log can make us allocate. The
	// largest store needs half of it.
	maxReserve = 1 << 23
)

// homeSlot says where the last cut put a group's bitmap.
type homeSlot struct {
	at    PBN
	gen   Generation
	dirty bool // the group has changed since
}

func (h homeSlot) isBlock() bool { return h.at != homeEmpty && h.at != homeFull }

// indexEntry is a home's PBN and generation, or a run's PBN and length.
type indexEntry struct {
	at    PBN
	value uint64
}

func indexBlocks(entries int) int { return entries/entriesPerIndex + 1 }

// spaceImage is free space as of a cut, ready to be written.
type spaceImage struct {
	bitmaps     []bitmapImage
	entries     []indexEntry
	index       []PBN
	reserveRuns int
}

type bitmapImage struct {
	at    PBN
	words *bitmap
}

// spaceMapCost bounds the blocks that captureSpace would take. The caller holds s.mu.
func (s *Store) spaceMapCost() int {
	cost := indexBlocks(2*len(s.space.homes) + len(s.index) + s.catalog.blocks + s.reserve.size())
	for i, home := range s.space.homes {
		if home.dirty && s.space.used.groups[i].words != nil {
			cost++
		}
	}
	return cost
}

// captureSpace takes the image for generation gen. The caller holds s.mu.
func (s *Store) captureSpace(gen Generation) spaceImage {
	res := &s.reserve
	res.retired = append(res.retired, s.index...)
	s.space.end = s.space.used.endBelow(s.space.end)
	groups := groupsBelow(s.space.end)
	for i, home := range s.space.homes {
		if (home.dirty || i >= groups) && home.isBlock() {
			res.retired = append(res.retired, home.at)
		}
	}
	s.space.homes, s.space.used.groups = s.space.homes[:groups], s.space.used.groups[:groups]
	runs := runsOf(slices.Concat(res.reserved, res.retired))

	img := spaceImage{reserveRuns: len(runs)}
	for i := range s.space.homes {
		home, g := &s.space.homes[i], s.space.used.groups[i]
		switch {
		case !home.dirty:
		case g.words != nil:
			*home = homeSlot{at: res.pop(), gen: gen}
			img.bitmaps = append(img.bitmaps, bitmapImage{home.at, g.clone().words})
		case g.count == 0:
			*home = homeSlot{at: homeEmpty}
		default:
			*home = homeSlot{at: homeFull}
		}
		img.entries = append(img.entries, indexEntry{home.at, uint64(home.gen)})
	}
	for _, r := range runs {
		img.entries = append(img.entries, indexEntry{r.PBN, uint64(r.Len)})
	}
	for range indexBlocks(len(img.entries)) {
		img.index = append(img.index, res.pop())
	}
	s.index = img.index
	return img
}

func (img *spaceImage) write(dev backing.Device, gen Generation) error {
	block := aligned.Make(blockSize)
	SetBlockGeneration(block, gen)
	for _, b := range img.bitmaps {
		for i, word := range b.words {
			le.PutUint64(block[BodyStart+8*i:], word)
		}
		if err := writeBlock(dev, block, kindBitmap, b.at); err != nil {
			return err
		}
	}
	for i, at := range img.index {
		clear(block[BodyStart:])
		if i+1 < len(img.index) {
			le.PutUint64(block[BodyStart:], uint64(img.index[i+1]))
		}
		entries := img.entries[i*entriesPerIndex:]
		for j, e := range entries[:min(len(entries), entriesPerIndex)] {
			le.PutUint64(block[indexEntries+j*indexEntrySize:], uint64(e.at))
			le.PutUint64(block[indexEntries+j*indexEntrySize+8:], e.value)
		}
		if err := writeBlock(dev, block, kindSpaceIndex, at); err != nil {
			return err
		}
	}
	return nil
}

// loadSpace reads the space map of the checkpoint with this superblock.
func (s *Store) loadSpace(sb *superblock, gen Generation) error {
	groups := groupsBelow(sb.End)
	if sb.ReserveRuns > maxReserve {
		return damaged(kindSuperblock, 0, fmt.Sprintf("a reserve of %d runs", sb.ReserveRuns))
	}
	entries, err := s.readIndex(sb.SpaceIndex, gen, groups+int(sb.ReserveRuns))
	if err != nil {
		return err
	}
	block := aligned.Make(blockSize)
	seen := map[PBN]bool{}
	for _, e := range entries[:groups] {
		home := homeSlot{at: e.at, gen: Generation(e.value)}
		if home.isBlock() && seen[home.at] {
			return damaged(kindSpaceIndex, sb.SpaceIndex, fmt.Sprintf("two groups have their bitmap at block %d", home.at))
		}
		seen[home.at] = true
		g, err := readGroup(s.dev, block, home)
		if err != nil {
			return err
		}
		s.space.homes = append(s.space.homes, home)
		s.space.used.appendGroup(g)
		s.space.taken.appendGroup(g.clone())
	}
	if !s.space.used.hasAll(Run{0, Blocks(sb.firstFree())}) || s.space.used.hasAny(Run{sb.End, groupBlocks}) {
		return damaged(kindSpaceIndex, sb.SpaceIndex, "its bitmaps disagree with the superblock")
	}
	s.space.top = s.space.taken.endBelow(sb.End)
	return s.loadReserve(sb, entries[groups:])
}

func (s *Store) readIndex(at PBN, gen Generation, count int) ([]indexEntry, error) {
	var entries []indexEntry
	block := aligned.Make(blockSize)
	for range indexBlocks(count) {
		if err := readGeneration(s.dev, block, kindSpaceIndex, at, gen); err != nil {
			return nil, err
		}
		for j := range min(count-len(entries), entriesPerIndex) {
			raw := block[indexEntries+j*indexEntrySize:]
			entries = append(entries, indexEntry{PBN(le.Uint64(raw)), le.Uint64(raw[8:])})
		}
		s.index = append(s.index, at)
		at = PBN(le.Uint64(block[BodyStart:]))
	}
	return entries, nil
}

func readGroup(dev backing.Device, block []byte, home homeSlot) (group, error) {
	switch home.at {
	case homeEmpty:
		return group{}, nil
	case homeFull:
		return group{count: groupBlocks}, nil
	}
	if err := readGeneration(dev, block, kindBitmap, home.at, home.gen); err != nil {
		return group{}, err
	}
	g := group{words: new(bitmap)}
	for i := range g.words {
		g.words[i] = le.Uint64(block[BodyStart+8*i:])
		g.count += bits.OnesCount64(g.words[i])
	}
	return g, nil
}

// readGeneration is readBlock for a block whose generation is known.
func readGeneration(dev backing.Device, block []byte, kind blockKind, at PBN, gen Generation) error {
	if err := readBlock(dev, block, kind, at); err != nil {
		return err
	}
	if got := BlockGeneration(block); got != gen {
		return damaged(kind, at, fmt.Sprintf("generation %d instead of %d", got, gen))
	}
	return nil
}

func (s *Store) loadReserve(sb *superblock, entries []indexEntry) error {
	from := sb.firstFree()
	for _, e := range entries {
		r := Run{e.at, Blocks(e.value)}
		if !r.within(from, sb.End) || !s.space.used.hasAll(r) || len(s.reserve.reserved)+int(r.Len) > maxReserve {
			return damaged(kindSpaceIndex, sb.SpaceIndex, fmt.Sprintf("impossible reserve of %d blocks at %d", r.Len, r.PBN))
		}
		s.reserve.add(r)
		from = r.end()
	}
	inUse := s.spaceMapBlocks()
	slices.Sort(inUse)
	s.reserve.reserved = slices.DeleteFunc(s.reserve.reserved, func(p PBN) bool {
		_, found := slices.BinarySearch(inUse, p)
		return found
	})
	s.reserve.sortReserved()
	return nil
}

// spaceMapBlocks lists the blocks of the newest space map.
func (s *Store) spaceMapBlocks() []PBN {
	blocks := slices.Clone(s.index)
	for _, home := range s.space.homes {
		if home.isBlock() {
			blocks = append(blocks, home.at)
		}
	}
	return blocks
}
