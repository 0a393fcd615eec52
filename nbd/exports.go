package nbd

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/rs/zerolog"
)

// Exports is a set of named disks for [NewMultiServer]. The set may change while
// it is served. Its methods are called concurrently.
type Exports interface {
	// Names returns the names that a client gets when it asks for a list.
	Names() []string

	// Open returns the export that a client asks for. The name is the client's
	// own text: up to 4096 bytes, which need not be UTF-8. It is empty if the
	// client wants the default export. The client's Since and Export are zero.
	//
	// If the error wraps [io/fs.ErrNotExist], the client is told that there is no
	// such export. Any other is logged. No client sees an error's text.
	Open(name string, client Client) (Export, error)
}

// Export is a disk that has been opened for one connection.
type Export struct {
	// Name is the export's own name. Names that reach the same disk must give
	// the same Name, and no other disk may have it while this one is open.
	Name    string
	Backend Backend

	// Description, unless it is empty or over 4096 bytes, goes to a client that asks for one.
	Description string

	// ReadOnly is [Options.ReadOnly] for this export alone.
	ReadOnly bool

	// Close, unless it is nil, is called once, after the last call of Backend has
	// returned and before the connection is closed. If the client only asks about
	// the export, it is called before the client has its answer.
	Close func() error
}

// soleExport is the set that [NewServer] serves.
type soleExport Export

func (e soleExport) Names() []string { return []string{e.Name} }

func (e soleExport) Open(name string, _ Client) (Export, error) {
	if name != e.Name && name != "" && name != "default" {
		return Export{}, fs.ErrNotExist
	}
	return Export(e), nil
}

var errUnavailable = errors.New("the export is not available: see the server's log")

// openExport returns an error that is fit for the client to see.
func (c *conn) openExport(name string) (*export, error) {
	opened, err := c.srv.exports.Open(name, c.client())
	switch {
	case errors.Is(err, fs.ErrNotExist) && name == "":
		return nil, errors.New(`no export is named "", as there is no default one: name one, as in nbd://HOST/NAME`)
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("no export is named %.64q", name)
	case err != nil:
		return nil, c.unavailable(name, err)
	}
	e := newExport(opened, c.srv.readOnly)
	if e.backend == nil {
		c.closeExport(e)
		return nil, c.unavailable(name, errors.New("it has no backend"))
	}
	return e, nil
}

// unavailable logs a cause, and returns what the client is told in its place.
func (c *conn) unavailable(name string, cause error) error {
	c.srv.backendLog.event(&c.log, zerolog.ErrorLevel).Err(cause).Str("export", name).Msg("cannot open an export")
	return errUnavailable
}

// closeExport does nothing if e is nil.
func (c *conn) closeExport(e *export) {
	if e == nil {
		return
	}
	c.closeBitmaps(e)
	if e.close == nil {
		return
	}
	if err := e.close(); err != nil {
		c.srv.backendLog.event(&c.log, zerolog.ErrorLevel).Err(err).Str("export", e.name).Msg("cannot close an export")
	}
}
