package attach

import "time"

// progress tells for how long a device's requests have gone unanswered. It spans
// links, so a server that takes each connection and drops it cannot hold I/O for ever.
type progress struct {
	completed uint64
	since     time.Time
}

// stalled takes in a reading of the device. It returns for how long no request has
// been answered, or 0 if none is waiting.
func (p *progress) stalled(a activity, now time.Time, linkAge time.Duration) time.Duration {
	// Requests that waited for a new link are not in flight until they have been sent again.
	idle := !a.busy && linkAge > 2*resendInterval
	if idle || a.completed != p.completed || p.since.IsZero() {
		p.completed, p.since = a.completed, now
	}
	if !a.busy {
		return 0
	}
	return now.Sub(p.since)
}
