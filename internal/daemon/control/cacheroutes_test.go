package control

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/volume"
)

func TestTheRoutesOfTheDataCache(t *testing.T) {
	const body = `{"size_bytes": 1048576}`
	v := new(fakeVolume)
	api := newAPI(v)
	for method, path := range map[string]string{http.MethodPut: dataCacheRoute, http.MethodGet: dataAdviceRoute} {
		if code, message := ask(t, api.Handler(), method, path, body); code != http.StatusConflict || !strings.Contains(message, "--data-cache") {
			t.Errorf("%s without a data cache: %d %q", path, code, message)
		}
	}

	advisor := new(fakeAdvisor)
	api.DataAdvisor, v.stats.DataCacheMax = advisor, 1<<30
	code, _ := ask(t, api.Handler(), http.MethodPut, dataCacheRoute, body)
	if got := api.status().DataCache; code != http.StatusOK || got.TargetBytes != 1<<20 || !slices.Equal(advisor.resizes, []int64{1 << 20}) || v.resizes != nil {
		t.Errorf("%d: the data cache is %+v, its advisor heard %v, and the map's cache %v", code, got, advisor.resizes, v.resizes)
	}
	v.refusal = volume.ErrCacheSize
	if code, message := ask(t, api.Handler(), http.MethodPut, dataCacheRoute, body); code != http.StatusBadRequest || !strings.Contains(message, "--data-cache-max") {
		t.Errorf("a size out of range: %d %q", code, message)
	}
}
