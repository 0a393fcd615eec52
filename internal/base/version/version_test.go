package version

import (
	"strings"
	"testing"
)

func TestAReleaseShowsItsVersion(t *testing.T) {
	release = "v1.2.3"
	defer func() { release = "" }()
	if got := Line("thinbd"); !strings.HasPrefix(got, "thinbd v1.2.3 (go") {
		t.Errorf("got %q", got)
	}
}
