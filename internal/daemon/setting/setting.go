// Package setting lets an error say which settings of a server it is about, so
// that it can be traced to a line of the configuration file.
package setting

// Name is a flag without its dashes, and so also a key of the configuration file.
type Name string

// Error is an error that a change to one of the named settings may cure.
type Error struct {
	Names   []Name // the likeliest first; none if it is about the command line as a whole
	Invalid bool   // the values are wrong whatever the state of the machine
	Err     error
}

func (e *Error) Error() string { return e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// Invalid marks err as a mistake in the values of the named settings.
func Invalid(err error, names ...Name) error { return &Error{names, true, err} }

// Failed marks err as a failure to do what the named settings ask for.
func Failed(err error, names ...Name) error { return &Error{names, false, err} }
