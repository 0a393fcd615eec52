package main

import (
	"bytes"
	"io"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/pflag"

	"github.com/thinbd/thinbd/internal/daemon/logqueue"
)

type logFlags struct {
	level  string
	format string
}

func (f *logFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.level, "log-level", "info", "lowest `LEVEL` to log: trace, debug, info, warn or error")
	flags.StringVar(&f.format, "log-format", "console", "log `FORMAT`: console or json")
}

// newLogger returns a logger that the reader of w cannot hold up, and the queue
// between the two, which has to be flushed at the end.
func (f *logFlags) newLogger(w io.Writer) (zerolog.Logger, *logqueue.Writer, error) {
	level, err := zerolog.ParseLevel(f.level)
	if err != nil || level < zerolog.TraceLevel || level > zerolog.ErrorLevel {
		return zerolog.Nop(), nil, usagef("--log-level %q: use trace, debug, info, warn or error", f.level)
	}
	format := strings.ToLower(f.format)
	if format != "console" && format != "json" {
		return zerolog.Nop(), nil, usagef("--log-format %q: use console or json", f.format)
	}
	colour := wantsColour(w)
	loggerTo := func(out io.Writer) zerolog.Logger {
		if format == "console" {
			out = zerolog.ConsoleWriter{Out: out, NoColor: !colour, TimeFormat: time.DateTime}
		}
		return zerolog.New(out).With().Timestamp().Logger()
	}
	queue := logqueue.New(w, func(dropped uint64) []byte {
		var line bytes.Buffer
		log := loggerTo(&line) // at any --log-level
		log.Warn().Uint64("lines", dropped).Msg("dropped log lines that standard error did not take")
		return line.Bytes()
	})
	return loggerTo(queue).Level(level), queue, nil
}
