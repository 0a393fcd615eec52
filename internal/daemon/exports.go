package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"slices"
	"strings"

	"github.com/thinbd/thinbd/internal/daemon/holder"
	"github.com/thinbd/thinbd/internal/daemon/setting"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

// exports offers a volume's disks and snapshots to NBD clients.
type exports struct {
	volume  *volume.Volume
	alias   string // --name, under which the default disk is listed; may be empty
	allowed Patterns
}

// newExports refuses an alias that is another disk's name, since a client that
// asked for it would write to the wrong disk.
func newExports(v *volume.Volume, c *Config) (exports, error) {
	if c.Name != "" && c.Name != volume.DefaultDisk && slices.Contains(v.Names(), c.Name) {
		return exports{}, setting.Failed(fmt.Errorf("--name %[1]s would be a second name for the disk %[2]q, but %[3]s has a %[1]s already; "+
			"leave out --name, since every disk is served under its own name", c.Name, volume.DefaultDisk, c.File), "name")
	}
	return exports{volume: v, alias: c.Name, allowed: c.Exports}, nil
}

// exportName returns the name under which a disk or snapshot is listed, and
// whether clients may see it.
func (e exports) exportName(disk string) (name string, visible bool) {
	if disk != volume.DefaultDisk {
		return disk, e.allowed.match(disk)
	}
	name = cmp.Or(e.alias, disk)
	return name, e.allowed.match(disk) || e.allowed.match(name)
}

func (e exports) Names() []string {
	disks := e.volume.Names()
	names := make([]string, 0, len(disks))
	for _, disk := range disks {
		if name, visible := e.exportName(disk); visible {
			names = append(names, name)
		}
	}
	return names
}

func (e exports) Open(diskName string, client nbd.Client) (nbd.Export, error) {
	if diskName == "" || diskName == e.alias {
		diskName = volume.DefaultDisk
	}
	name, visible := e.exportName(diskName)
	if !visible {
		return nbd.Export{}, fs.ErrNotExist
	}
	who := describeClient(client)
	disk, err := e.volume.OpenDisk(diskName, who)
	if errors.Is(err, volume.ErrNotFound) || errors.Is(err, volume.ErrName) {
		return nbd.Export{}, fs.ErrNotExist
	} else if err != nil {
		return nbd.Export{}, err
	}
	family, _, _ := strings.Cut(diskName, "@")
	backend := &exportedDisk{Disk: disk, exports: e, prefix: family + "@", client: who}
	return nbd.Export{Name: name, Description: disk.Identity(), Backend: backend, ReadOnly: disk.ReadOnly(), Close: disk.Close}, nil
}

// describeClient names a client for someone who has to find it and detach it.
func describeClient(c nbd.Client) string {
	if c.Label != "" {
		return fmt.Sprintf("%s (%s)", c.Label, describeClient(nbd.Client{Addr: c.Addr, PID: c.PID}))
	}
	if tcp, ok := c.Addr.(*net.TCPAddr); ok {
		return tcp.String()
	}
	if c.PID != 0 {
		return holder.Process(c.PID).String()
	}
	return "a client on the unix socket"
}
