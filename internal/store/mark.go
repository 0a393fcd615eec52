package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/thinbd/thinbd/backing"
)

// The mark keeps a volume to one writer among hosts that do not see each other's
// locks. It has two blocks. A writer puts its name in the claim once, and in the
// pulse every markPeriod. Each pulse gives it a lease, provided that the claim is
// still its own afterwards.
//
// Storage has no compare-and-swap, and any write may be delayed for any time. So
// each side writes one block and then reads the other: the holder writes the pulse
// and reads the claim, and a contender writes the claim and reads the pulse. Of two
// that overlap, at least one sees the other. Time decides only when a holder
// is given up for dead, and each host measures it on its own clock.
const (
	markPeriod = time.Second
	// leaseTerm is how long a writer may go on after it began its last pulse.
	leaseTerm = 5 * markPeriod
	// staleAfter is how long a contender watches a pulse stand still. What it has
	// beyond leaseTerm is for the holder's last writes to arrive.
	staleAfter = 2 * leaseTerm
	// readerPatience is staleAfter for a reader, which can harm nobody.
	readerPatience = 3 * markPeriod
	watchPeriod    = markPeriod / 4
	// lapsedRetries is how often a renewal that fails is repeated once the lease has lapsed.
	lapsedRetries = 3
)

var (
	errReplaced  = errors.New("another host made or upgraded the volume while it was being opened; try again")
	errContested = errors.New("another host is taking the volume over")
	errTakenOver = errors.New("another host has taken the volume over")
	errCancelled = fmt.Errorf("stopped before taking the volume's mark: %w", context.Canceled)
)

// mark is one open's part in that protocol.
type mark struct {
	dev      backing.Device // not guarded by the lease
	place    markPlace
	readOnly bool
	inFile   bool // where a mark is kept only on request
	own      signature
	// proved is when the write of the last pulse began, or a reader's last look at it.
	proved time.Time
	// claim and pulse are as this open last saw them before it took the mark, or
	// as a reader found them.
	claim, pulse sighting
	lease        lease
	onLoss       atomic.Pointer[func(cause error) error] // hears that the lease has ended
}

// takeMark obeys the mark of the volume on dev. A writer then holds it, unless
// the volume has no place for it yet. The mark is nil if the volume does without.
func takeMark(dev backing.Device, readOnly bool, site Site) (*mark, error) {
	m, err := findMark(dev, readOnly, site.Shared && !readOnly)
	if m == nil || m.place == (markPlace{}) {
		return m, err
	}
	return m, m.take(site)
}

// take waits until the mark is vacant or stale, and begins the lease.
func (m *mark) take(site Site) error {
	for {
		err := m.watch(site)
		if m.readOnly && err != nil && !errors.Is(err, backing.ErrOtherHost) && !errors.Is(err, errCancelled) {
			m.claim.fault = err // an unreadable mark must not keep anyone from saving the data
			return nil
		} else if err != nil {
			return err
		}
		won := true
		m.proved = time.Now()
		if !m.readOnly {
			if won, err = m.contend(); err != nil {
				return err
			}
		}
		if won {
			m.startLease()
			return nil
		}
		time.Sleep(rand.N(watchPeriod)) // so that two who have both lost do not meet again
	}
}

// watch returns once the mark is vacant or stale, and fails if it is alive or
// the open is cancelled.
func (m *mark) watch(site Site) error {
	patience := staleAfter
	if m.readOnly {
		patience = readerPatience
	}
	// Only the sleeps count. Storage that stalls these reads stalls the holder too.
	for waited := time.Duration(0); ; waited += watchPeriod {
		before := m.pulse.sum
		var err error
		if m.pulse, err = m.sight(m.place.Pulse); err != nil {
			return err
		}
		if m.claim, err = m.sight(m.place.Claim); err != nil {
			return err
		}
		switch {
		case site.cancelled():
			return errCancelled
		case m.vacant():
			return nil
		case waited > 0 && m.pulse.sum != before:
			return fmt.Errorf("%w: %s", backing.ErrOtherHost, m.holder())
		case waited >= patience:
			return nil
		case waited == 0 && site.OnWait != nil:
			site.OnWait(m.holder().String())
		}
		time.Sleep(watchPeriod)
	}
}

func (m *mark) sight(at PBN) (sighting, error) { return sight(m.dev, m.own.Volume, at) }

func (m *mark) holder() signature { return cmp.Or(m.pulse.signature, m.claim.signature) }

// vacant reports whether the last writer is known to have ended. Both blocks must
// say so, since one that has lost the mark may still write one late pulse.
func (m *mark) vacant() bool { return m.released() || m.local(m.claim) && m.local(m.pulse) }

func (m *mark) released() bool {
	return m.pulse.Flags&markReleased != 0 && m.claim.fault == nil && m.claim.Writer == m.pulse.Writer
}

// dormant reports whether writers have been free to ignore the mark, which then
// does not tell who wrote last.
func (m *mark) dormant() bool {
	return m.inFile && m.released() && (m.claim.Flags|m.pulse.Flags)&markShared == 0
}

// local reports whether a block's writer had the lock that this open has now.
func (m *mark) local(seen sighting) bool { return m.own.Lock != [32]byte{} && seen.Lock == m.own.Lock }

// displaced reports whether the last writer before this open was somewhere else.
func (m *mark) displaced() bool {
	return m != nil && m.claim.Process != 0 && !m.local(m.claim) && !m.dormant()
}

// moved is displaced, unless a reboot of this host would explain that.
func (m *mark) moved() bool {
	return m.displaced() && (m.claim.Host != m.own.Host || m.claim.Path != m.own.Path)
}

// contend tries to replace the pulse that watch saw last. Of all who try that, at
// most one wins.
func (m *mark) contend() (won bool, err error) {
	// 1. Make sure that these blocks are still the mark, as watching takes long.
	// A volume that is getting its mark has no superblock yet that says so.
	supers, err := readSuperblocks(m.dev)
	if err != nil {
		return false, err
	}
	if sb := &supers.newest; sb.ID != m.own.Volume || sb.Mark != m.place && sb.Mark != (markPlace{}) {
		return false, errReplaced
	}

	// 2. Claim it. From now on, no pulse gives the former holder a lease.
	m.own.Flags |= (m.claim.Flags | m.pulse.Flags) & markShared
	if err := m.own.write(m.dev, m.place.Claim); err != nil {
		return false, err
	}

	// 3. Give way if anyone wrote a pulse before that, since it may have a lease.
	if pulse, err := m.sight(m.place.Pulse); err != nil || pulse.sum != m.pulse.sum {
		return false, err
	}

	// 4. Of those who came this far, only the last to claim can find its claim intact.
	return m.beat()
}

// beat writes a pulse, and reports whether the claim was this open's after it.
func (m *mark) beat() (bool, error) {
	m.own.Count++
	m.proved = time.Now()
	if err := m.own.write(m.dev, m.place.Pulse); err != nil {
		return false, err
	}
	claim, err := m.sight(m.place.Claim)
	return err == nil && claim.Writer == m.own.Writer, err
}

// renew earns another lease, or says why it has not.
func (m *mark) renew() error {
	// 1. Look first, so as not to write to what has become another's.
	claim, err := m.sight(m.place.Claim)
	if err != nil {
		return err
	}
	if claim.fault != nil {
		return fmt.Errorf("something else has overwritten its mark: %w", claim.fault)
	}

	// 2. Another's claim ends the lease, unless it is sure not to be a winner's.
	if claim.Writer != m.own.Writer {
		if err := m.restoreClaim(claim); err != nil {
			return m.lease.end(err)
		}
	}

	// 3. If the claim is intact after the pulse, nobody has taken the mark, however
	// late the pulse is. And whoever is about to will see the pulse, and give way.
	if intact, err := m.beat(); err != nil || intact {
		return err
	}
	return errContested
}

// restoreClaim replaces the claim of a contender who came too late. Nobody wins while
// a lease runs, so the lease must last until the write has ended. A clock that
// was stopped would lie about that, but a winner also shows by its pulse.
func (m *mark) restoreClaim(other sighting) error {
	taken := fmt.Errorf("%w: %s", errTakenOver, other.signature)
	if pulse, err := m.sight(m.place.Pulse); err != nil || pulse.Writer == other.Writer || !m.lease.running() {
		return cmp.Or(err, taken)
	}
	if err := m.own.write(m.dev, m.place.Claim); err != nil || !m.lease.running() {
		return cmp.Or(err, taken)
	}
	return nil
}

// recheck is renew for a reader, which has no way to keep a writer out.
func (m *mark) recheck() error {
	m.proved = time.Now()
	intrusion, err := m.intrusion()
	if intrusion != nil {
		return m.lease.end(intrusion)
	}
	return err
}

// intrusion names any writer that has started since this reader did.
func (m *mark) intrusion() (found, err error) {
	pulse, err := m.sight(m.place.Pulse)
	if err == nil && pulse.sum != m.pulse.sum {
		return fmt.Errorf("another host has begun to write to the volume: %s", pulse.signature), nil
	}
	return nil, err
}

// confirmReads fails unless all that a reader has read is from before any writer.
// Its lease cannot tell, since a writer does not wait for that to lapse.
func (m *mark) confirmReads() error {
	if m == nil || !m.readOnly || !m.lease.started() {
		return nil
	}
	if err := cmp.Or(m.intrusion()); err != nil {
		return fmt.Errorf("what was read cannot be trusted: %w; read it again on the host that writes, or when none does", err)
	}
	return nil
}

// release lets the next writer start at once. No other I/O may be under way.
// For a reader, it ends with confirmReads.
func (m *mark) release() error {
	if m == nil {
		return nil
	}
	if held := m.lease.stop(); m.readOnly || !held {
		return m.confirmReads()
	}
	m.own.Flags |= markReleased
	err := m.renew()
	if err == nil || errors.Is(err, errContested) { // the next writer may claim as soon as the pulse is there
		err = m.dev.Sync()
	}
	if err != nil {
		return fmt.Errorf("release the mark: %w", err)
	}
	return nil
}
