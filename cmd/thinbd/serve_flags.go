package main

import (
	"net"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/pflag"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/listen"
	"github.com/thinbd/thinbd/volume"
)

const defaultListen = "127.0.0.1:10809"

// defaultKeepAlive is long because Linux's NBD driver does not reconnect: a
// client that is dropped during an outage of the network loses its disk. One
// that has vanished costs only a connection slot meanwhile.
const defaultKeepAlive = 24 * time.Hour

// maxNameLength is the NBD protocol's limit on a string.
const maxNameLength = 4096

// serveFlags is everything that configures a server.
type serveFlags struct {
	file    string
	config  string // empty for no configuration file
	sizes   sizeFlags
	listen  string // empty for no TCP
	unix    string // empty for no unix socket
	name    string
	control socketFlag // empty for the default
	metrics string     // empty for no metrics on TCP
	trace   string     // empty for no recording
	tls     tlsFlags
	volume  volume.Options
	log     logFlags

	keepAlive time.Duration // 0 for none
	fullWait  time.Duration

	inherited listeners // by socket activation
}

func (f *serveFlags) register(flags *pflag.FlagSet) {
	f.volume = volume.DefaultOptions()
	v := &f.volume

	flags.SortFlags = false
	flags.StringVar(&f.config, "config", "", "read FILE and flags from `FILE.toml`; the command line overrides it")
	f.sizes.register(flags)
	flags.StringVar(&f.listen, "listen", "", "serve on TCP at `HOST:PORT` (default "+defaultListen+", unless --unix is given)")
	flags.StringVar(&f.unix, "unix", "", "serve on a unix socket at `PATH`")
	f.keepAlive = defaultKeepAlive
	flags.Var((*durationFlag)(&f.keepAlive), "keepalive", "drop an idle TCP client whose host has not answered for this `DURATION`; 0 never does")
	flags.StringVar(&f.name, "name", "", "the export's `NAME`; the empty name and \"default\" always reach it too")
	flags.BoolVar(&v.ReadOnly, "read-only", false, "refuse writes, and never write to FILE")
	flags.BoolVar(&v.Direct, "direct", false, "bypass the host's page cache, with O_DIRECT")
	flags.Var((*durationFlag)(&f.fullWait), "full-wait", "let a write that finds no space wait for this `DURATION` before it fails (default 0, no wait)")
	flags.BoolVar(&v.DetectZeroes, "detect-zeroes", false, "have plain writes of zeros free the blocks that they cover, for guests that cannot trim")
	flags.Var((*bytesize.Flag)(&v.CacheSize), "cache", "memory for pages of the map, at least "+bytesize.Format(volume.MinCacheSize))
	flags.Var((*bytesize.Flag)(&v.CacheMax), "cache-max", "address space to reserve for the cache")
	flags.Lookup("cache-max").DefValue = "the machine's RAM"
	flags.Var((*durationFlag)(&v.DirtyAge), "dirty-age", "write a page of the map once it has been dirty for this `DURATION`")
	flags.IntVar(&v.DirtyLow, "dirty-low", v.DirtyLow, "stop writing pages when less than this `PERCENT` of the cache is dirty")
	flags.IntVar(&v.DirtyHigh, "dirty-high", v.DirtyHigh, "start writing pages when more than this `PERCENT` of the cache is dirty")
	flags.Var(&f.control, "control", "the control socket (default FILE.ctl, or in a runtime folder where that cannot be)")
	flags.StringVar(&f.metrics, "metrics", "", "serve Prometheus metrics on TCP at `HOST:PORT`")
	flags.StringVar(&f.trace, "trace", "", "record accesses to the map's leaves for thinbd-sim, in a new `FILE` or a pipe")
	f.tls.register(flags)
	f.log.register(flags)
}

// resolve fills in the defaults that depend on other flags, and refuses what
// can be seen to be wrong without touching a file or a socket.
func (f *serveFlags) resolve(flags *pflag.FlagSet) error {
	if err := f.sizes.validate(flags); err != nil {
		return err
	}
	if flags.Changed("unix") && f.unix == "" {
		return usagef("--unix needs a path")
	}
	if flags.Changed("trace") && f.trace == "" {
		return usagef("--trace needs a path")
	}
	switch {
	case flags.Changed("listen"):
		if !isHostPort(f.listen) {
			return usagef("--listen %q is not HOST:PORT with a port up to 65535, as in %s", f.listen, defaultListen)
		}
	case f.unix == "" && len(f.inherited) == 0:
		f.listen = defaultListen
	}
	if flags.Changed("metrics") && !isHostPort(f.metrics) {
		return usagef("--metrics %q is not HOST:PORT with a port up to 65535, as in 127.0.0.1:9809", f.metrics)
	}
	if f.keepAlive != 0 && (f.keepAlive < listen.MinKeepAlive || f.keepAlive > listen.MaxKeepAlive) {
		return usagef("--keepalive %s is out of range: give from %s to %s, or 0 to turn it off", f.keepAlive, listen.MinKeepAlive, listen.MaxKeepAlive)
	}
	if f.fullWait < 0 {
		return usagef("--full-wait %s is negative: give how long a write may wait, as in 60s, or 0 for no wait", f.fullWait)
	}
	if err := f.tls.validate(flags); err != nil {
		return err
	}
	if len(f.name) > maxNameLength {
		return usagef("--name is %d bytes long, and NBD allows %d", len(f.name), maxNameLength)
	}
	if !utf8.ValidString(f.name) || strings.ContainsRune(f.name, 0) {
		return usagef("--name %q is not UTF-8, or holds a NUL", f.name)
	}
	return validateCacheFlags(f.volume)
}

func isHostPort(address string) bool {
	_, port, err := net.SplitHostPort(address)
	if err != nil {
		return false
	}
	_, err = strconv.ParseUint(port, 10, 16)
	return err == nil
}

// validateCacheFlags words the common mistakes in terms of flags, and leaves
// the last word to the volume.
func validateCacheFlags(o volume.Options) error {
	switch {
	case o.CacheSize < volume.MinCacheSize:
		return usagef("--cache %s is below the minimum of %s", bytesize.Exact(o.CacheSize), bytesize.Format(volume.MinCacheSize))
	case o.CacheSize > o.CacheMax:
		return usagef("--cache %s is above --cache-max, %s", bytesize.Exact(o.CacheSize), bytesize.Exact(o.CacheMax))
	case o.DirtyAge <= 0:
		return usagef("--dirty-age %s must be above zero", o.DirtyAge)
	case o.DirtyLow < 0 || o.DirtyLow >= o.DirtyHigh || o.DirtyHigh > 100:
		return usagef("--dirty-low %d and --dirty-high %d must be percentages, with low below high", o.DirtyLow, o.DirtyHigh)
	}
	if err := o.Validate(); err != nil {
		return usageError{err}
	}
	return nil
}
