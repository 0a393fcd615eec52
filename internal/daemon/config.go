package daemon

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/listen"
	"github.com/thinbd/thinbd/internal/daemon/setting"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
	"github.com/thinbd/thinbd/volume"
)

// DefaultListen is where a server listens if it has no other socket.
const DefaultListen = "127.0.0.1:10809"

// defaultKeepAlive is long because nbd-client does not reconnect: if it is
// dropped during an outage of the network, it loses its disk. A client that has
// vanished costs only a connection slot meanwhile.
const defaultKeepAlive = 24 * time.Hour

// maxNameLength is the NBD protocol's limit on a string.
const maxNameLength = 4096

// Config is everything that configures a server. Start from [DefaultConfig].
// "thinbd serve --help" describes the settings, and errors name them as it does.
type Config struct {
	File   string
	Sizes  volumefile.Sizes // to create a missing volume with; one that exists must match
	Volume volume.Options   // the server sets Logger, OnLeafAccess and OnDataRead

	Listen    string         // empty for no TCP, unless there is no other socket
	Unix      string         // empty for no unix socket
	Inherited []net.Listener // open already; the server closes them
	KeepAlive time.Duration  // 0 for none
	Name      string         // a second name for the default disk
	Exports   Patterns
	FullWait  time.Duration
	TLS       TLSFiles

	Control string // empty for the default socket
	Metrics string // empty for no metrics on TCP
	Trace   string // empty for no recording
	Log     LogConfig
}

// DefaultConfig returns the defaults, with a log that goes nowhere.
func DefaultConfig() Config {
	return Config{
		Volume:    volume.DefaultOptions(),
		KeepAlive: defaultKeepAlive,
		Log:       LogConfig{To: io.Discard, Level: "info", Format: "console"},
	}
}

// validate refuses what can be seen to be wrong without touching a file or a
// socket. It words the common mistakes in the volume's options in terms of
// flags, and leaves the last word to the volume.
func (c *Config) validate() error {
	switch v := c.Volume; {
	case c.KeepAlive != 0 && (c.KeepAlive < listen.MinKeepAlive || c.KeepAlive > listen.MaxKeepAlive):
		return setting.Invalid(fmt.Errorf("--keepalive %s is out of range: give from %s to %s, or 0 to turn it off",
			c.KeepAlive, listen.MinKeepAlive, listen.MaxKeepAlive), "keepalive")
	case c.FullWait < 0:
		return setting.Invalid(fmt.Errorf("--full-wait %s is negative: give how long a write may wait, as in 60s, or 0 for no wait", c.FullWait), "full-wait")
	case (c.TLS.Cert == "") != (c.TLS.Key == ""):
		return setting.Invalid(errors.New("--tls-cert and --tls-key go together; give both"), "tls-cert", "tls-key")
	case c.TLS.CA != "" && c.TLS.Cert == "":
		return setting.Invalid(errors.New("--tls-ca needs --tls-cert and --tls-key"), "tls-ca")
	case len(c.Name) > maxNameLength:
		return setting.Invalid(fmt.Errorf("--name is %d bytes long, and NBD allows %d", len(c.Name), maxNameLength), "name")
	case !utf8.ValidString(c.Name) || strings.ContainsRune(c.Name, 0):
		return setting.Invalid(fmt.Errorf("--name %q is not UTF-8, or holds a NUL", c.Name), "name")
	case v.CacheSize < volume.MinCacheSize:
		return setting.Invalid(fmt.Errorf("--cache %s is below the minimum of %s", bytesize.Exact(v.CacheSize), bytesize.Format(volume.MinCacheSize)), "cache")
	case v.CacheSize > v.CacheMax:
		return setting.Invalid(fmt.Errorf("--cache %s is above --cache-max, %s", bytesize.Exact(v.CacheSize), bytesize.Exact(v.CacheMax)), "cache", "cache-max")
	case v.DataCacheSize != 0 && v.DataCacheSize < volume.MinCacheSize:
		return setting.Invalid(fmt.Errorf("--data-cache %s is below the minimum of %s; give 0 for no data cache",
			bytesize.Exact(v.DataCacheSize), bytesize.Format(volume.MinCacheSize)), "data-cache")
	case v.DataCacheSize > v.DataCacheMax:
		return setting.Invalid(fmt.Errorf("--data-cache %s is above --data-cache-max, %s",
			bytesize.Exact(v.DataCacheSize), bytesize.Exact(v.DataCacheMax)), "data-cache", "data-cache-max")
	case v.DirtyAge <= 0:
		return setting.Invalid(fmt.Errorf("--dirty-age %s must be above zero", v.DirtyAge), "dirty-age")
	case v.DirtyLow < 0 || v.DirtyLow >= v.DirtyHigh || v.DirtyHigh > 100:
		return setting.Invalid(fmt.Errorf("--dirty-low %d and --dirty-high %d must be percentages, with low below high", v.DirtyLow, v.DirtyHigh),
			"dirty-low", "dirty-high")
	}
	// Only the limits of the two maxima are not checked above.
	withoutData := c.Volume
	withoutData.DataCacheSize, withoutData.DataCacheMax = 0, 0
	if err := withoutData.Validate(); err != nil {
		return setting.Invalid(err, "cache-max")
	}
	if err := c.Volume.Validate(); err != nil {
		return setting.Invalid(err, "data-cache-max")
	}
	return nil
}
