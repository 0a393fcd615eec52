package metrics

import "github.com/thinbd/thinbd/volume"

// dataCache sends zeros if there is no data cache.
func (out scrape) dataCache(s volume.Stats) {
	c, r := s.DataCache, s.DataResize
	out.counter("data_cache_hits_total", "Blocks that reads found in the data cache.", c.Hits[volume.DataBlocks])
	out.counter("data_cache_misses_total", "Blocks that reads did not find in the data cache.", c.Misses[volume.DataBlocks])
	out.counters("data_cache_moves_total", "Moves between the data cache's queues.", "move", moves(c))
	out.gauge("data_cache_size_bytes", "Data that the data cache can hold now, or 0 if there is none.", pageBytes(r.Pages))
	out.gauge("data_cache_target_bytes", "The size of the data cache that was last asked for.", pageBytes(r.Target))
	out.gauge("data_cache_max_bytes", "The largest size of the data cache that may be asked for.", float64(s.DataCacheMax))
	out.gauge("data_cache_resizing", "1 while the data cache is being resized.", oneIf(r.Resizing))
	out.counter("data_cache_resizes_total", "Resizes of the data cache that reached their target.", r.Completed)
}
