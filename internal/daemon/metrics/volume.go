package metrics

import (
	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/blockcache"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/volume"
)

func pageBytes[N int | int64](pages N) float64 { return float64(pages) * backing.BlockSize }

func (out scrape) volume(s volume.Stats) {
	out.gauge("volume_size_bytes", "Size of the default disk, or 0 if there is none.", float64(s.Size))
	out.gauge("volume_mapped_bytes", "The part of the default disk that is not a hole.", float64(s.MappedBytes))
	out.gauge("volume_disks", "Disks in the volume.", float64(s.Disks))
	out.gauge("volume_snapshots", "Snapshots in the volume.", float64(s.Snapshots))
	out.gauge("volume_data_bytes", "Data of all disks and snapshots, with shared blocks counted once.", float64(s.DataBytes))
	out.gauge("volume_deleting", "Deleted disks and snapshots whose space is still being freed.", float64(s.Deleting))
	out.counter("volume_freed_bytes_total", "Data that deletes and rollbacks have freed.", uint64(s.FreedBytes))
	out.gauge("volume_used_bytes", "Data, metadata and reserve in the volume.", float64(s.UsedBytes))
	out.gauge("volume_capacity_bytes", "The most space that the volume may take, or 0 for no limit.", float64(s.Capacity))
	out.gauge("volume_host_bytes", "Space that the host has allocated for the volume.", float64(s.HostBytes))
	out.gauge("volume_read_only", "1 if the volume is served read-only.", oneIf(s.ReadOnly))
	out.gauge("volume_failed", "1 if an error has stopped the volume from taking writes.", oneIf(s.Err != nil))
	out.counter("volume_checkpoints_total", "Checkpoints written.", uint64(s.Checkpoints))
	out.counter("volume_syncs_total", "Syncs that the server has asked of the host.", uint64(s.Syncs))

	out.gauge("map_extents", "Extents in the default disk's map.", float64(s.Extents))
	out.gauge("map_size_bytes", "Size of all pages of the default disk's map.", pageBytes(s.TreePages))
	out.gauge("map_all_size_bytes", "Size of the maps of all disks and snapshots, with shared pages counted once.", pageBytes(s.AllTreePages))
	out.counter("map_damaged_reads_total", "Requests that met a damaged page of the map.", uint64(s.DamagedReads))
}

func (out scrape) cache(s volume.Stats) {
	c := s.Cache
	out.counter("cache_hits_total", "Lookups of leaf pages that hit.", c.Hits[volume.LeafPages])
	out.counter("cache_misses_total", "Lookups of leaf pages that read the volume.", c.Misses[volume.LeafPages])
	out.counter("cache_interior_hits_total", "Lookups of interior pages that hit.", c.Hits[volume.InteriorPages])
	out.counter("cache_interior_misses_total", "Lookups of interior pages that read the volume.", c.Misses[volume.InteriorPages])
	out.counter("cache_window_hits_total", "Hits inside the correlation window, on pages of either kind.", c.WindowHits)
	out.counters("cache_moves_total", "Moves between the queues.", "move", moves(c))
	out.counter("cache_hand_skips_total", "Slots that a hand passed because they were dirty or pinned.", c.HandSkips)
	out.counter("cache_hand_passes_total", "Slots that Main's hand passed because they had been referenced.", c.HandPasses)
}

func moves(c blockcache.Stats) map[string]uint64 {
	return map[string]uint64{"small_to_main": c.SmallToMain, "small_to_ghost": c.SmallToGhost, "ghost_to_main": c.GhostToMain}
}

func (out scrape) writeBack(s volume.Stats) {
	out.gauge("cache_dirty_pages", "Pages that await or are in write-back.", float64(s.Cache.Dirty))
	out.gauge("cache_oldest_dirty_age_seconds", "Age of the oldest dirty page, or 0.", s.Cache.OldestDirty.Seconds())
	out.counters("cache_writebacks_total", "Dirty pages written.", "cause", map[string]uint64{
		"age":        s.Flusher.AgeWrites,
		"watermark":  s.Flusher.WatermarkWrites,
		"checkpoint": s.Cache.FlushWrites,
		"eviction":   s.Cache.EvictionWrites,
		"resize":     s.Cache.ResizeWrites,
	})
	out.counter("cache_throttles_total", "Times that a writer was held up for write-back.", s.Flusher.Throttles)
}

func (out scrape) resize(s volume.Stats) {
	r, progress := s.Resize, 1.0
	if r.Target != r.From {
		progress = min(max(float64(r.Pages-r.From)/float64(r.Target-r.From), 0), 1)
	}
	out.gauge("cache_size_bytes", "Page bytes that the cache can hold now.", pageBytes(r.Pages))
	out.gauge("cache_target_bytes", "The size that was last asked for.", pageBytes(r.Target))
	out.gauge("cache_max_bytes", "The largest size that may be asked for.", float64(s.CacheMax))
	out.gauge("cache_resizing", "1 while the cache is being resized.", oneIf(r.Resizing))
	out.gauge("cache_resize_progress_ratio", "How much of the latest resize is done, from 0 to 1.", progress)
	out.counter("cache_resizes_total", "Resizes that reached their target.", r.Completed)
}

var healthValues = map[control.Health]float64{control.Healthy: 0, control.Degraded: 1, control.Failed: 2}

func (out scrape) health(p control.Problems) {
	out.gauge("volume_health", "The health that status shows: 0 for ok, 1 for degraded, 2 for failed.", healthValues[p.Health()])
	for _, cause := range control.Causes {
		out.gauge("volume_problem", "1 while status shows a problem with this cause.", oneIf(p.Has(cause)), label{"cause", string(cause)})
	}
}
