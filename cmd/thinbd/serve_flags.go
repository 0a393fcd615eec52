package main

import (
	"fmt"
	"net"
	"strconv"

	"github.com/spf13/pflag"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon"
	"github.com/thinbd/thinbd/internal/daemon/config"
	"github.com/thinbd/thinbd/internal/daemon/setting"
	"github.com/thinbd/thinbd/volume"
)

// serveFlags are the flags of serve. All but --config go into the server's Config.
type serveFlags struct {
	daemon.Config
	configFile string
}

func (f *serveFlags) register(flags *pflag.FlagSet) {
	f.Config = daemon.DefaultConfig()
	v := &f.Volume

	flags.SortFlags = false
	flags.StringVar(&f.configFile, "config", "", "read FILE and flags from `FILE.toml`; the command line overrides it")
	registerSizes(flags, &f.Sizes)
	flags.StringVar(&f.Listen, "listen", "", "serve on TCP at `HOST:PORT` (default "+daemon.DefaultListen+", unless --unix is given)")
	flags.StringVar(&f.Unix, "unix", "", "serve on a unix socket at `PATH`")
	flags.Var((*durationFlag)(&f.KeepAlive), "keepalive", "drop an idle TCP client whose machine has not answered for this `DURATION`; 0 never does")
	flags.StringVar(&f.Name, "name", "", "the export `NAME` of the default disk; the empty name and \"default\" always reach it too")
	flags.Var(&f.Exports, "exports", "let clients list and open only the names that match `PATTERN,...`, in which * is any text (default all)")
	flags.BoolVar(&v.ReadOnly, "read-only", false, "refuse writes, and never write to FILE")
	flags.BoolVar(&v.Direct, "direct", false, "bypass the host's page cache, with O_DIRECT, as is always done on a block device")
	flags.BoolVar(&v.Shared, "shared", false, "FILE is on storage that other hosts reach: keep their writers out from now on, as on a block device")
	flags.Var((*durationFlag)(&f.FullWait), "full-wait", "let a write that finds no space wait for this `DURATION` before it fails (default 0, no wait)")
	flags.BoolVar(&v.DetectZeroes, "detect-zeroes", false, "have plain writes of zeros free the blocks that they cover, for guests that cannot trim")
	flags.Var((*bytesize.Flag)(&v.CacheSize), "cache", "memory for pages of the map, at least "+bytesize.Format(volume.MinCacheSize))
	flags.Var((*bytesize.Flag)(&v.CacheMax), "cache-max", "address space to reserve for the cache")
	flags.Lookup("cache-max").DefValue = "the machine's RAM"
	flags.Var((*bytesize.Flag)(&v.DataCacheSize), "data-cache", "memory for blocks of data, for slow storage or --direct (default 0, none)")
	flags.Var((*bytesize.Flag)(&v.DataCacheMax), "data-cache-max", "address space to reserve for the data cache")
	flags.Lookup("data-cache-max").DefValue = "the machine's RAM"
	flags.Var((*durationFlag)(&v.DirtyAge), "dirty-age", "write a page of the map once it has been dirty for this `DURATION`")
	flags.IntVar(&v.DirtyLow, "dirty-low", v.DirtyLow, "stop writing pages when less than this `PERCENT` of the cache is dirty")
	flags.IntVar(&v.DirtyHigh, "dirty-high", v.DirtyHigh, "start writing pages when more than this `PERCENT` of the cache is dirty")
	flags.Var((*socketFlag)(&f.Control), "control", "the control socket (default FILE.ctl, or in a runtime folder where that cannot be)")
	flags.StringVar(&f.Metrics, "metrics", "", "serve Prometheus metrics on TCP at `HOST:PORT`")
	flags.StringVar(&f.Trace, "trace", "", "record accesses to the map's leaves for thinbd-sim, in a new `FILE` or a pipe")
	flags.StringVar(&f.TLS.Cert, "tls-cert", "", "require TLS, with the server's certificate in this PEM `FILE`")
	flags.StringVar(&f.TLS.Key, "tls-key", "", "the PEM `FILE` with the private key of --tls-cert")
	flags.StringVar(&f.TLS.CA, "tls-ca", "", "require client certificates, signed by a CA in this PEM `FILE`")
	flags.StringVar(&f.Log.Level, "log-level", f.Log.Level, "lowest `LEVEL` in the server's log: trace, debug, info, warn or error")
	flags.StringVar(&f.Log.Format, "log-format", f.Log.Format, "`FORMAT` of the server's log: console or json")
}

// checkGiven refuses a flag that was given a value which the server would take
// for none. An unset shell variable must not, for one, turn TLS off.
func (f *serveFlags) checkGiven(flags *pflag.FlagSet) error {
	for _, name := range pathKeys {
		if flags.Changed(name) && flags.Lookup(name).Value.String() == "" {
			return usagef("--%s needs a path", name)
		}
	}
	const notAddress = "%s %q is not HOST:PORT with a port up to 65535, as in %s"
	switch {
	case flags.Changed("listen") && !isHostPort(f.Listen):
		return setting.Invalid(fmt.Errorf(notAddress, "--listen", f.Listen, daemon.DefaultListen), "listen")
	case flags.Changed("metrics") && !isHostPort(f.Metrics):
		return setting.Invalid(fmt.Errorf(notAddress, "--metrics", f.Metrics, "127.0.0.1:9809"), "metrics")
	}
	return checkSizes(flags, f.Sizes)
}

func isHostPort(address string) bool {
	_, port, err := net.SplitHostPort(address)
	if err != nil {
		return false
	}
	_, err = strconv.ParseUint(port, 10, 16)
	return err == nil
}

// pathKeys are the keys whose values are paths.
var pathKeys = []string{"file", "unix", "control", "trace", "tls-cert", "tls-key", "tls-ca"}

// configKeys returns what a configuration file can set: the flags, and FILE.
func (f *serveFlags) configKeys(flags *pflag.FlagSet) *pflag.FlagSet {
	keys := pflag.NewFlagSet("config", pflag.ContinueOnError)
	keys.StringVar(&f.File, "file", f.File, "")
	keys.Lookup("file").Changed = f.File != ""
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Name != "config" && flag.Name != "help" {
			keys.AddFlag(flag)
		}
	})
	return keys
}

// loadConfig fills in from --config what the command line left open. Every
// failure is wrong usage, after which the systemd unit does not try again.
func (f *serveFlags) loadConfig(flags *pflag.FlagSet) (config.File, error) {
	if !flags.Changed("config") {
		return config.File{}, nil
	}
	if f.configFile == "" {
		return config.File{}, usagef("--config needs a path")
	}
	file, err := config.Load(f.configFile, f.configKeys(flags), pathKeys)
	if err != nil {
		return file, setting.Invalid(err)
	}
	if f.File == "" {
		return file, usagef(`FILE is missing: give it, or add a line such as file = "disk.img" to %s`, f.configFile)
	}
	return file, nil
}
