package control

import (
	"net"
	"time"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/blockcache"
	"github.com/thinbd/thinbd/internal/daemon/recorder"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/resize"
	"github.com/thinbd/thinbd/volume"
)

// Info is what can be said of a volume whether or not it is served. Scripts
// rely on the JSON names of this type and the others in this file. The first four
// fields are of the default disk, and 0 if there is none.
type Info struct {
	SizeBytes     int64  `json:"size_bytes"`
	MappedBytes   int64  `json:"mapped_bytes"`
	Extents       int64  `json:"extents"`
	TreePages     int64  `json:"tree_pages"`
	FormatVersion int    `json:"format_version"`
	CapacityBytes int64  `json:"capacity_bytes"`
	UsedBytes     int64  `json:"used_bytes"`
	HostBytes     int64  `json:"host_bytes"`
	ID            string `json:"id"`
	Clean         bool   `json:"clean"`
	Disks         int    `json:"disks"`
	Snapshots     int    `json:"snapshots"`
	Deleting      int    `json:"deleting"`
	DataBytes     int64  `json:"data_bytes"`
	AllTreePages  int64  `json:"all_tree_pages"`
}

// Status describes a server and its volume.
type Status struct {
	Info
	File          string          `json:"file"`
	FileID        FileID          `json:"file_id"`
	ReadOnly      bool            `json:"read_only"`
	Version       string          `json:"version"`
	Started       time.Time       `json:"started"`
	Health        Health          `json:"health"`
	Problems      []string        `json:"problems"`
	Causes        []Cause         `json:"causes"` // of each of the problems
	Caveat        string          `json:"caveat,omitempty"`
	Unprotected   string          `json:"unprotected,omitempty"`
	WaitingWrites int             `json:"waiting_writes"`
	FreedBytes    int64           `json:"freed_bytes"` // by deletes, since the start
	Clients       []Connection    `json:"clients"`
	Cache         Cache           `json:"cache"`
	DataCache     Cache           `json:"data_cache,omitzero"`
	Recent        Recent          `json:"recent,omitzero"` // an older server has none
	Trace         *recorder.Stats `json:"trace,omitempty"`
}

// UnprotectedNote says what follows from a Status's Unprotected.
const UnprotectedNote = `unflushed writes would not survive a crash of the server, as "When only the server dies" in durability.md explains`

// Health sums up a status's problems.
type Health string

// The values of Health.
const (
	Healthy  Health = "ok"
	Degraded Health = "degraded" // it needs attention
	Failed   Health = "failed"   // it takes no more writes
)

// Connection is one connection of an NBD client.
type Connection struct {
	Address string    `json:"address"` // HOST:PORT, or "unix"
	Since   time.Time `json:"since"`
	Disk    string    `json:"disk"`            // or snapshot; an older server gives none
	Label   string    `json:"label,omitempty"` // only of a client that reconnects by itself
}

// Cache describes the cache of map pages, whose hits and misses are of leaves, or
// the data cache, whose hits and misses are of blocks.
type Cache struct {
	SizeBytes   int64  `json:"size_bytes"`
	TargetBytes int64  `json:"target_bytes"`
	MaxBytes    int64  `json:"max_bytes"`
	Resizing    bool   `json:"resizing"`
	FromBytes   int64  `json:"from_bytes"`
	Resizes     uint64 `json:"resizes"`
	ResizeError string `json:"resize_error,omitempty"`
	Hits        uint64 `json:"hits"`
	Misses      uint64 `json:"misses"`
	DirtyPages  int64  `json:"dirty_pages"`
}

// NewInfo picks the Info out of a snapshot.
func NewInfo(s volume.Stats) Info {
	return Info{
		SizeBytes:     s.Size,
		MappedBytes:   s.MappedBytes,
		Extents:       s.Extents,
		TreePages:     s.TreePages,
		FormatVersion: s.FormatVersion,
		CapacityBytes: s.Capacity,
		UsedBytes:     s.UsedBytes,
		HostBytes:     s.HostBytes,
		ID:            s.ID,
		Clean:         s.Clean,
		Disks:         s.Disks,
		Snapshots:     s.Snapshots,
		Deleting:      s.Deleting,
		DataBytes:     s.DataBytes,
		AllTreePages:  s.AllTreePages,
	}
}

func (a *API) status() Status {
	old, sampled := a.history.oldest() // first, so that no count of it is newer than these
	server, s := a.NBD(), a.Volume.Stats()
	problems := Diagnose(s, server)
	status := Status{
		Info:          NewInfo(s),
		File:          a.File,
		FileID:        a.FileID,
		ReadOnly:      s.ReadOnly,
		Version:       a.Version,
		Started:       a.Started.Truncate(time.Second),
		Health:        problems.Health(),
		WaitingWrites: server.WaitingWrites,
		FreedBytes:    s.FreedBytes,
		Clients:       a.connections(server.Clients),
		Cache:         newCache(s.Cache, volume.LeafPages, s.Resize, s.CacheMax),
	}
	if s.DataCacheMax > 0 {
		status.DataCache = newCache(s.DataCache, volume.DataBlocks, s.DataResize, s.DataCacheMax)
	}
	status.Causes, status.Problems = problems.list()
	if s.Caveat != nil {
		status.Caveat = s.Caveat.Error()
	}
	if s.Unprotected != nil {
		status.Unprotected = s.Unprotected.Error()
	}
	if sampled {
		status.Recent = newSample(time.Now(), server).withLookups(s).since(old)
	}
	if a.Trace != nil {
		status.Trace = new(a.Trace())
	}
	return status
}

// newCache takes every size from the resize's progress, so that they agree
// with each other and with Resizing.
func newCache(counts blockcache.Stats, class blockcache.Class, r resize.Progress, limit int64) Cache {
	c := Cache{
		SizeBytes:   int64(r.Pages) * backing.BlockSize,
		TargetBytes: int64(r.Target) * backing.BlockSize,
		MaxBytes:    limit,
		Resizing:    r.Resizing,
		FromBytes:   int64(r.From) * backing.BlockSize,
		Resizes:     r.Completed,
		Hits:        counts.Hits[class],
		Misses:      counts.Misses[class],
		DirtyPages:  int64(counts.Dirty),
	}
	if r.Err != nil {
		c.ResizeError = r.Err.Error()
	}
	return c
}

func (a *API) connections(clients []nbd.Client) []Connection {
	all := make([]Connection, len(clients))
	for i, c := range clients {
		all[i] = Connection{Address: "unix", Since: c.Since.Truncate(time.Second), Disk: a.Disks.diskOf(c.Export), Label: c.Label}
		if tcp, ok := c.Addr.(*net.TCPAddr); ok {
			all[i].Address = tcp.String()
		}
	}
	return all
}
