package test

import (
	"flag"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"testing"
)

var (
	reclaimMiB    = flag.Int("reclaim.mib", 2, "MiB to write in a guest of 384 MiB; above 16, through ext4")
	reclaimDirect = flag.Bool("reclaim.direct", false, "serve with --direct in that guest")
)

// The guest has CAP_SYS_RESOURCE, which the host may not grant even to root.
func TestServerIsAnIOFlusherOnItsClientsHost(t *testing.T) {
	slow(t)
	t.Parallel()
	guest := guestCommand(t, "-", "reclaim.sh", fmt.Sprint(*reclaimMiB), fmt.Sprint("--direct=", *reclaimDirect))
	files, disk := t.TempDir(), newPath(t)
	run(t, "install", "-D", thinbdPath(t), filepath.Join(files, "usr/bin/thinbd"))
	run(t, "install", "-D", checkoutPath(t, "configs/nbdtab"), filepath.Join(files, "etc/nbdtab"))
	run(t, "install", "/usr/bin/cmp", filepath.Join(files, "usr/bin")) // many times as fast as busybox's
	run(t, "mkfs.ext4", "-q", "-E", "lazy_journal_init", disk, fmt.Sprintf("%dM", 256+2**reclaimMiB))

	guest.Env = append(guest.Env, "NBD_GUEST_MEMORY=384", "NBD_GUEST_FILES="+files, "NBD_GUEST_DISK="+disk)
	var output strings.Builder
	guest.Stdout = io.MultiWriter(&output, t.Output())
	guest.Stderr = guest.Stdout
	must(t, guest.Run())
	if !strings.Contains(output.String(), "threads of thinbd are I/O flushers") {
		t.Error("the guest did not check the threads")
	}
}
