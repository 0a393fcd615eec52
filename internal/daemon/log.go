package daemon

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/logqueue"
	"github.com/thinbd/thinbd/internal/daemon/setting"
)

// LogConfig says where the server's log goes, and in what form.
type LogConfig struct {
	To            io.Writer
	Level, Format string
	Colour        bool
}

// newLogger returns a logger that the reader of To cannot hold up, and the queue
// between the two, which has to be flushed at the end.
func (c LogConfig) newLogger() (zerolog.Logger, *logqueue.Writer, error) {
	level, err := zerolog.ParseLevel(c.Level)
	if err != nil || level < zerolog.TraceLevel || level > zerolog.ErrorLevel {
		return zerolog.Nop(), nil, setting.Invalid(fmt.Errorf("--log-level %q: use trace, debug, info, warn or error", c.Level), "log-level")
	}
	format := strings.ToLower(c.Format)
	if format != "console" && format != "json" {
		return zerolog.Nop(), nil, setting.Invalid(fmt.Errorf("--log-format %q: use console or json", c.Format), "log-format")
	}
	loggerTo := func(out io.Writer) zerolog.Logger {
		if format == "console" {
			out = zerolog.ConsoleWriter{Out: out, NoColor: !c.Colour, TimeFormat: time.DateTime}
		}
		return zerolog.New(out).With().Timestamp().Logger()
	}
	queue := logqueue.New(c.To, func(dropped uint64) []byte {
		var line bytes.Buffer
		log := loggerTo(&line) // at any --log-level
		log.Warn().Uint64("lines", dropped).Msg("dropped log lines that standard error did not take")
		return line.Bytes()
	})
	return loggerTo(queue).Level(level), queue, nil
}
