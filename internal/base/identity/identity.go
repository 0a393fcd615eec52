// Package identity is the text with which a server tells a client which disk it
// has reached, and whether that disk can have lost a write since they last met.
package identity

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

const product = "thinbd"

// word bounds each value. A client stores them in the kernel, which copies them into one page unchecked.
var word = regexp.MustCompile(`^[0-9a-z-]{1,64}$`)

// Cause says why a volume began a new run.
type Cause string

// The causes. A later server may know more.
const (
	Forgotten   Cause = "forgotten"
	Moved       Cause = "moved"
	Replaced    Cause = "replaced"
	Failed      Cause = "failed"
	Damaged     Cause = "damaged"
	Unprotected Cause = "unprotected"
	ReadOnly    Cause = "read-only"
)

// Explain returns the cause as a clause.
func (c Cause) Explain() string {
	switch c {
	case Forgotten:
		return "the server's host has restarted, or the volume is a copy, or the server's shared memory was removed"
	case Moved:
		return "the volume has been taken over from a writer on another host, or on another device or file"
	case Replaced:
		return "the volume is not as its last server left it, and may have been restored from a copy"
	case Failed:
		return "the volume's storage failed to keep a write"
	case Damaged:
		return "the server's shared memory was damaged"
	case Unprotected:
		return "the server has no shared memory in which to outlive a restart"
	case ReadOnly:
		return "the volume is served read-only, and is not known to be as it was"
	}
	return fmt.Sprintf("the server gives the cause %.32q", string(c))
}

// Identity is a disk's ID and its incarnation, which is Run and Rollbacks together.
type Identity struct {
	// ID stays with a disk or snapshot for life, also in a copy of its volume.
	ID string
	// Run changes whenever the volume can have lost a write that it had answered.
	Run string
	// Rollbacks counts those of the disk.
	Rollbacks uint64
	// Cause is why Run began.
	Cause Cause
}

// String returns the text for NBD_INFO_DESCRIPTION.
func (i Identity) String() string {
	return fmt.Sprintf("%s id=%s incarnation=%s.%d cause=%s", product, i.ID, i.Run, i.Rollbacks, i.Cause)
}

// Parse reads what String wrote, and passes over keys that it does not know. It
// reports false for the description of any other server.
func Parse(description string) (i Identity, ok bool) {
	words := strings.Fields(description)
	if len(words) == 0 || words[0] != product {
		return Identity{}, false
	}
	values := map[string]string{}
	for _, pair := range words[1:] {
		key, value, _ := strings.Cut(pair, "=")
		values[key] = value
	}
	run, count, _ := strings.Cut(values["incarnation"], ".")
	rollbacks, err := strconv.ParseUint(count, 10, 64)
	if err != nil || !word.MatchString(run) || !word.MatchString(values["id"]) || !word.MatchString(values["cause"]) {
		return Identity{}, false
	}
	return Identity{ID: values["id"], Run: run, Rollbacks: rollbacks, Cause: Cause(values["cause"])}, true
}

// Continues returns nil if a client that knew the disk as was can go on where
// it left off, and otherwise the reason why it cannot.
func (i Identity) Continues(was Identity) error {
	switch {
	case i.ID != was.ID:
		return fmt.Errorf("the server now has a different disk under this name (its ID is %.32q, and was %.32q)", i.ID, was.ID)
	case i.Run != was.Run:
		return fmt.Errorf("the disk may have lost writes that it had answered: %s", i.Cause.Explain())
	case i.Rollbacks != was.Rollbacks:
		return errors.New("the disk has been rolled back")
	}
	return nil
}
