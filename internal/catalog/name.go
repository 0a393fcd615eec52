package catalog

import (
	"errors"
	"fmt"
	"strings"

	"github.com/thinbd/thinbd/internal/store"
)

// MaxNames is the most disks and snapshots that a volume can have together.
const MaxNames = 150_000

// The reasons for which a change is refused.
var (
	ErrName         = errors.New("bad name")
	ErrExists       = errors.New("already exists")
	ErrNotFound     = errors.New("does not exist")
	ErrHasSnapshots = errors.New("has snapshots")
	ErrTooMany      = errors.New("too many disks and snapshots")
)

// Name is a valid name of a disk, or with Snapshot, of one of its snapshots.
type Name struct{ Disk, Snapshot string }

func (n Name) String() string {
	if n.Snapshot == "" {
		return n.Disk
	}
	return n.Disk + "@" + n.Snapshot
}

// describe returns the name with its kind, for an error.
func (n Name) describe() string {
	if n.Snapshot == "" {
		return "disk " + n.Disk
	}
	return "snapshot " + n.String()
}

// checkPart says what is wrong with a disk's name or a snapshot's short one, or returns "".
func checkPart(part string) string {
	if part == "" || len(part) > store.MaxNameLength {
		return fmt.Sprintf("a name has from 1 to %d characters", store.MaxNameLength)
	}
	for i, r := range part {
		switch {
		case 'a' <= r && r <= 'z', 'A' <= r && r <= 'Z', '0' <= r && r <= '9':
		case !strings.ContainsRune("._:-", r):
			return fmt.Sprintf("it has %q, and a name has only ASCII letters, digits and . _ : -", r)
		case i == 0:
			return "a name starts with a letter or a digit"
		}
	}
	return ""
}

// Parse reads DISK or DISK@NAME.
func Parse(text string) (Name, error) {
	disk, snapshot, isSnapshot := strings.Cut(text, "@")
	why := checkPart(disk)
	if why == "" && isSnapshot {
		why = checkPart(snapshot)
	}
	if why != "" {
		return Name{}, fmt.Errorf("%w %.300q: %s", ErrName, text, why)
	}
	return Name{disk, snapshot}, nil
}

// ParseAs is Parse for a name that must be of the given kind.
func ParseAs(kind store.Kind, text string) (Name, error) {
	n, err := Parse(text)
	switch {
	case err == nil && kind == store.Disk && n.Snapshot != "":
		err = fmt.Errorf("%w %q: it names a snapshot, and a disk is needed here", ErrName, text)
	case err == nil && kind == store.Snapshot && n.Snapshot == "":
		err = fmt.Errorf("%w %q: a snapshot is named DISK@NAME", ErrName, text)
	}
	return n, err
}

// Find returns the entry with a name.
func (c *Catalog) Find(n Name) (*Entry, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.disks[n.Disk]
	if e == nil {
		return nil, fmt.Errorf("disk %s %w", n.Disk, ErrNotFound)
	}
	if n.Snapshot == "" {
		return e, nil
	}
	if e = e.snapshots[n.Snapshot]; e == nil {
		return nil, fmt.Errorf("%s %w", n.describe(), ErrNotFound)
	}
	return e, nil
}

// Lookup is Parse and Find.
func (c *Catalog) Lookup(text string) (*Entry, error) {
	n, err := Parse(text)
	if err != nil {
		return nil, err
	}
	return c.Find(n)
}

// LookupAs is ParseAs and Find.
func (c *Catalog) LookupAs(kind store.Kind, text string) (*Entry, error) {
	n, err := ParseAs(kind, text)
	if err != nil {
		return nil, err
	}
	return c.Find(n)
}

// CheckUnused refuses a name that exists, or is a snapshot's and lacks its disk.
func (c *Catalog) CheckUnused(n Name) error {
	if _, err := c.Find(n); err == nil {
		return fmt.Errorf("%s %w", n.describe(), ErrExists)
	}
	if n.Snapshot == "" {
		return nil
	}
	_, err := c.Find(Name{Disk: n.Disk})
	return err
}

// CheckRoom refuses so many more names if they would pass the limit.
func (c *Catalog) CheckRoom(names int) error {
	if have := c.Counts(); have.Disks+have.Snapshots+names > MaxNames {
		return fmt.Errorf("%w: the volume has %d, and %d more would pass the limit of %d", ErrTooMany, have.Disks+have.Snapshots, names, MaxNames)
	}
	return nil
}

// CheckNew parses the names for new entries of one kind, and refuses them unless all can be made.
func (c *Catalog) CheckNew(kind store.Kind, texts []string) ([]Name, error) {
	if len(texts) == 0 {
		return nil, fmt.Errorf("%w: none is given", ErrName)
	}
	if err := c.CheckRoom(len(texts)); err != nil {
		return nil, err
	}
	names, seen := make([]Name, len(texts)), map[Name]bool{}
	for i, text := range texts {
		n, err := ParseAs(kind, text)
		if err == nil {
			err = c.CheckUnused(n)
		}
		if err != nil {
			return nil, err
		}
		if seen[n] {
			return nil, fmt.Errorf("%w %q: it is given twice", ErrName, text)
		}
		names[i], seen[n] = n, true
	}
	return names, nil
}

// enrol makes e known by its name. The owner is nil for a disk.
func (c *Catalog) enrol(e, owner *Entry) {
	if e.owner = owner; owner == nil {
		c.disks[e.Name] = e
		return
	}
	if owner.snapshots == nil {
		owner.snapshots = map[string]*Entry{}
	}
	owner.snapshots[e.Name] = e
	c.snapshots++
}

// strike frees e's name.
func (c *Catalog) strike(e *Entry) {
	if e.owner == nil {
		delete(c.disks, e.Name)
	} else {
		delete(e.owner.snapshots, e.Name)
		c.snapshots--
	}
	e.Name, e.owner = "", nil
	c.touch(e)
}
