package control

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/volume"
)

var errNoDataCache = errors.New("the server has no data cache; restart it with --data-cache SIZE")

// resizable is the map's cache or the data cache.
type resizable struct {
	name, limitFlag string
	limit           func() int64
	resize          func(size int64) error
	advisor         Advisor
}

func (a *API) getAdvice(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, a.Advisor.Advise(a.Volume.Stats().AllTreePages))
}

func (a *API) getDataAdvice(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, a.DataAdvisor.Advise(a.Volume.Stats().DataBytes/backing.BlockSize))
}

func (a *API) putCache(w http.ResponseWriter, r *http.Request) {
	limit := func() int64 { return a.Volume.Stats().CacheMax }
	a.putCacheSize(w, r, resizable{"cache", "--cache-max", limit, a.Volume.ResizeCache, a.Advisor})
}

func (a *API) putDataCache(w http.ResponseWriter, r *http.Request) {
	limit := func() int64 { return a.Volume.Stats().DataCacheMax }
	a.putCacheSize(w, r, resizable{"data cache", "--data-cache-max", limit, a.Volume.ResizeDataCache, a.DataAdvisor})
}

// withDataCache returns handler, or one that refuses if there is no data cache.
func (a *API) withDataCache(handler http.HandlerFunc) http.HandlerFunc {
	if a.DataAdvisor != nil {
		return handler
	}
	return func(w http.ResponseWriter, _ *http.Request) { refuse(w, http.StatusConflict, errNoDataCache) }
}

func (a *API) putCacheSize(w http.ResponseWriter, r *http.Request, c resizable) {
	size, ok := readSize(w, r)
	if !ok {
		return
	}
	switch err := a.resizeCache(c, size); {
	case errors.Is(err, volume.ErrCacheSize):
		refuse(w, http.StatusBadRequest, fmt.Errorf("%w; ask for %s to %s, the server's %s",
			err, bytesize.Format(volume.MinCacheSize), bytesize.Format(c.limit()), c.limitFlag))
	case err != nil:
		refuse(w, http.StatusInternalServerError, err)
	default:
		a.Logger.Info().Int64("size_bytes", size).Msg("resizing the " + c.name)
		reply(w, http.StatusOK, a.status())
	}
}

func (a *API) resizeCache(c resizable, size int64) error {
	a.resizeMu.Lock()
	defer a.resizeMu.Unlock()
	if err := c.resize(size); err != nil {
		return err
	}
	if err := c.advisor.Resize(size); err != nil {
		a.Logger.Warn().Err(err).Msg("the advice on the " + c.name + " will lack some sizes")
	}
	return nil
}
