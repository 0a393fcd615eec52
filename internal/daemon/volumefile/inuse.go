package volumefile

import (
	"fmt"
	"strings"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/daemon/holder"
	"github.com/thinbd/thinbd/internal/daemon/shell"
)

// stopRemedy is for a command that needs the volume to itself. Whoever has it
// may be serving a mounted disk.
const stopRemedy = "if the path is right, detach the disk from its clients and then stop that process"

// InUse rewords err, a backing.ErrInUse, to name what is using path where that
// can be found out. The remedy applies unless that is a mounted file system.
func InUse(path string, err error, remedy string) error {
	if dir, mounted := holder.MountPoint(path); mounted {
		return fmt.Errorf("%s: %w by the file system mounted at %s; check the path", path, backing.ErrInUse, shell.Quote(dir))
	}
	if processes := holder.Processes(path); len(processes) > 0 {
		err = HeldBy(path, processes)
	}
	return fmt.Errorf("%w; %s", err, remedy)
}

// HeldBy returns a backing.ErrInUse that names the first few processes.
func HeldBy(path string, processes []holder.Process) error {
	const most = 3
	var names []string
	for _, p := range processes[:min(len(processes), most)] {
		names = append(names, p.String())
	}
	if len(processes) > most {
		names = append(names, fmt.Sprintf("%d more", len(processes)-most))
	}
	return fmt.Errorf("%s: %w by %s", path, backing.ErrInUse, strings.Join(names, " and "))
}
