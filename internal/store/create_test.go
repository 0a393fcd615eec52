package store

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestALogThatLeavesNoRoomIsRefusedBeforeForceEmptiesAFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte("precious"), 0o600))
	if err := Create(path, Layout{Size: 1 << 20, Capacity: 1 << 20, LogSize: 1 << 20}, true); err == nil || !strings.Contains(err.Error(), "no room") {
		t.Errorf("got %v", err)
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != "precious" {
		t.Errorf("the file holds %q, %v", got, err)
	}
}
