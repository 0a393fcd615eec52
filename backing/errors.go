package backing

import "errors"

// The causes for which a device is refused or a request fails. Test for them
// with errors.Is. Lack of space is reported as syscall.ENOSPC.
var (
	ErrNotVolume   = errors.New("not a thinbd volume")
	ErrNotEmpty    = errors.New("already holds data")
	ErrInUse       = errors.New("in use")
	ErrNewerFormat = errors.New("written by a newer thinbd")
	ErrTruncated   = errors.New("volume is truncated")
	ErrDamaged     = errors.New("damaged metadata")
	// ErrOtherHost means that a writer which does not see this host's locks is
	// renewing the volume's mark.
	ErrOtherHost = errors.New("in use on another host")
	// ErrFailed means that a sync or a metadata write has failed. It lasts
	// until the volume is opened again.
	ErrFailed = errors.New("volume has stopped taking writes")
)
