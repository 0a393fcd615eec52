package trace

import (
	"fmt"
	"strconv"
	"strings"
)

// maxDevices bounds the memory that the names of devices take.
const maxDevices = 1 << 20

// deviceName is built from the fields that name a device. It is empty in a
// format that has none.
type deviceName []byte

// add appends a field, after a colon unless it is the first. A number loses its
// leading zeros, so that 07 and 7 are one device.
func (d deviceName) add(field []byte) deviceName {
	if len(d) > 0 {
		d = append(d, ':')
	}
	if n, ok := decimal(field); ok {
		return strconv.AppendUint(d, n, 10)
	}
	return append(d, field...)
}

// devices numbers the devices of a trace in the order of their first requests.
type devices struct {
	chosen  string // "" for all
	names   []string
	numbers map[string]uint32
	kept    []bool // by number: whether the device is read
	last    uint32 // the device of the latest request
}

func (d *devices) number(name deviceName) (uint32, error) {
	if len(d.names) > 0 && d.names[d.last] == string(name) {
		return d.last, nil
	}
	n, known := d.numbers[string(name)]
	if !known {
		if len(d.names) == maxDevices {
			return 0, fmt.Errorf("the trace names more than %d devices: check its format, or split it", maxDevices)
		}
		n = uint32(len(d.names))
		d.names = append(d.names, string(name))
		d.numbers[d.names[n]] = n
		d.kept = append(d.kept, d.isChosen(d.names[n]))
	}
	d.last = n
	return n, nil
}

// isChosen also takes 8,0 for 8:0, since that is how blkparse writes it.
func (d *devices) isChosen(name string) bool {
	return d.chosen == "" || name == d.chosen || name == strings.ReplaceAll(d.chosen, ",", ":")
}

// errNotFound explains why the chosen device had no requests.
func (d *devices) errNotFound() error {
	const shown = 10
	list := strings.Join(d.names[:min(len(d.names), shown)], ", ")
	if len(d.names) > shown {
		list += fmt.Sprintf(" and %d more", len(d.names)-shown)
	}
	return fmt.Errorf("%w for --device %q: choose from %s", ErrNoRequests, d.chosen, list)
}
