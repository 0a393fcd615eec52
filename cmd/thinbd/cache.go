package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/control"
)

// cacheKind is what differs between a server's two caches.
type cacheKind struct {
	name, holds     string
	access, of      string // what the advisor counts
	flag, limitFlag string

	in     func(control.Status) control.Cache
	resize func(*control.Client, context.Context, int64) (control.Status, error)
	advise func(*control.Client, context.Context) (advice.Advice, error)
}

var (
	mapCache = cacheKind{
		name: "cache", holds: "the whole map", access: "lookup", of: "the map", limitFlag: "--cache-max",
		in:     func(s control.Status) control.Cache { return s.Cache },
		resize: (*control.Client).ResizeCache, advise: (*control.Client).Advice,
	}
	dataCache = cacheKind{
		name: "data cache", holds: "all the data", access: "read", of: "a block", flag: " --data", limitFlag: "--data-cache-max",
		in:     func(s control.Status) control.Cache { return s.DataCache },
		resize: (*control.Client).ResizeDataCache, advise: (*control.Client).DataAdvice,
	}
)

func chosenCache(data bool) cacheKind {
	if data {
		return dataCache
	}
	return mapCache
}

func newCacheCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "cache",
		Short:   "Size a running server's caches",
		Example: "  thinbd cache advise disk.img\n  thinbd cache resize 256M disk.img",
		Args:    knownCommand,
		RunE:    showHelp,
	}
	cmd.AddCommand(newAdviseCommand(), newResizeCommand())
	return cmd
}
