package main

import (
	"errors"

	"github.com/spf13/pflag"

	"github.com/thinbd/thinbd/internal/daemon/config"
)

// pathKeys are the keys whose values are paths.
var pathKeys = []string{"file", "unix", "control", "trace", "tls-cert", "tls-key", "tls-ca"}

// configKeys returns what a configuration file can set: the flags, and FILE.
func (f *serveFlags) configKeys(flags *pflag.FlagSet) *pflag.FlagSet {
	keys := pflag.NewFlagSet("config", pflag.ContinueOnError)
	keys.StringVar(&f.file, "file", f.file, "")
	keys.Lookup("file").Changed = f.file != ""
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
	if f.config == "" {
		return config.File{}, usagef("--config needs a path")
	}
	file, err := config.Load(f.config, f.configKeys(flags), pathKeys)
	if _, mistake := errors.AsType[*config.Error](err); mistake {
		return file, usageError{err}
	}
	if err != nil {
		return file, usagef("cannot read --config: %w", err)
	}
	if f.file == "" {
		return file, usagef(`FILE is missing: give it, or add a line such as file = "disk.img" to %s`, f.config)
	}
	return file, nil
}
