package stream

// Advise gives a stream's refusal a remedy, in place of the usual one for its
// kind. The text of err stays as it is, and its method Remedy returns the rest.
func Advise(err error, remedy string) error { return advised{err, remedy} }

type advised struct {
	error
	remedy string
}

func (a advised) Unwrap() error  { return a.error }
func (a advised) Remedy() string { return a.remedy }
