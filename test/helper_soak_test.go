package test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// A disk in a soak has slices, each of which one run of fio writes or verifies.
const soakSlices, soakSlice = 8, 2 * mib

// holdings is the pattern in each slice of a disk, or 0 for zeros.
type holdings [soakSlices]uint64

var (
	errWrongData = errors.New("wrong data")
	errMoot      = errors.New("the change has been made already")
	errAttached  = errors.New("a client has yet to leave")
)

// soak is a server that is killed now and then. Any goroutine may make requests of it.
type soak struct {
	t      *testing.T
	server *server
	client http.Client
	kills  atomic.Int64 // counts each kill and each start, so it is odd in between

	serving    atomic.Pointer[context.Context] // ends with the present server
	endServing context.CancelFunc

	mu     sync.Mutex // guards counts
	counts map[string]int
}

func newSoak(t *testing.T, s *server) *soak {
	control := s.printed("Control")
	k := &soak{t: t, server: s, counts: map[string]int{}, client: http.Client{Timeout: patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", control) },
	}}}
	k.beginServing()
	return k
}

func (k *soak) kill() {
	k.kills.Add(1)
	must(k.t, k.server.cmd.Process.Kill())
	k.endServing()
	<-k.server.exited
	k.server.start()
	k.beginServing()
	k.kills.Add(1)
}

func (k *soak) beginServing() {
	ctx, cancel := context.WithCancel(k.t.Context())
	k.serving.Store(&ctx)
	k.endServing = cancel
}

// persist repeats a step for as long as a kill explains its failure. No kill explains wrong data.
func (k *soak) persist(kind string, step func() error) error {
	for deadline, repeated := time.Now().Add(patience), false; ; time.Sleep(100 * time.Millisecond) {
		before := k.kills.Load()
		if before%2 == 1 && time.Now().Before(deadline) {
			continue
		}
		err := step()
		killed := k.kills.Load() != before
		switch {
		case err == nil || repeated && errors.Is(err, errMoot):
			k.mu.Lock()
			defer k.mu.Unlock()
			k.counts[kind]++
			return nil
		case errors.Is(err, errWrongData) || !killed && !errors.Is(err, errAttached) || time.Now().After(deadline):
			return fmt.Errorf("%s: %w", kind, err)
		}
		repeated = repeated || killed
	}
}

// open returns the body of a reply that has status 200.
func (k *soak) open(method, route string, body io.Reader) (io.ReadCloser, error) {
	request, err := http.NewRequest(method, "http://thinbd/v1/"+route, body)
	if err != nil {
		return nil, err
	}
	reply, err := k.client.Do(request)
	if err != nil {
		return nil, err
	} else if reply.StatusCode == http.StatusOK {
		return reply.Body, nil
	}
	defer reply.Body.Close()
	text, _ := io.ReadAll(reply.Body) // it only explains
	switch reason := string(text); {
	case strings.Contains(reason, `"attached"`):
		return nil, fmt.Errorf("%w: %s", errAttached, reason)
	case reply.StatusCode == http.StatusConflict || reply.StatusCode == http.StatusNotFound:
		return nil, fmt.Errorf("%w: %s", errMoot, reason)
	default:
		return nil, errors.New(reason)
	}
}

func closed(body io.ReadCloser, err error) error {
	if err != nil {
		return err
	}
	return body.Close()
}

func (k *soak) call(method, route, body string) error {
	return k.persist(route, func() error { return closed(k.open(method, route, strings.NewReader(body))) })
}

func (k *soak) change(route, body string) error { return k.call(http.MethodPost, route, body) }

// copyTo pipes a send to a receive.
func (k *soak) copyTo(disk, query string) error {
	return k.persist("send", func() error {
		stream, err := k.open(http.MethodGet, "send?"+query, nil)
		if err != nil {
			return err
		}
		return closed(k.open(http.MethodPost, "receive?disk="+disk, stream))
	})
}

var fioFoundWrongData = regexp.MustCompile(`verify failed|bad pattern|verify: bad`)

// fio runs a job on one slice, whose every block repeats the pattern and the block's offset.
func (k *soak) fio(kind, name string, slice int, pattern uint64, options ...string) error {
	fill := fmt.Sprintf("--verify_pattern=%#x%%o", pattern)
	if pattern == 0 {
		fill = "--verify_pattern=0x00"
	}
	args := fioArgs(k.server.export(name), append(options, "--verify=pattern", fill, "--verify_state_save=0", "--iodepth=8",
		fmt.Sprint("--offset=", int64(slice)*soakSlice), fmt.Sprint("--size=", soakSlice))...)
	return k.persist(kind, func() error {
		// fio does not end when its server dies, but prints errors for ever.
		ctx, cancel := context.WithTimeout(*k.serving.Load(), patience)
		defer cancel()
		cmd := exec.CommandContext(ctx, "fio", args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		out, err := cmd.CombinedOutput()
		if fioFoundWrongData.Match(out) {
			err = errWrongData
		}
		if err != nil {
			return fmt.Errorf("slice %d of %s: %w\n%s", slice, name, err, out)
		}
		return nil
	})
}

// soakClone is a disk of a soak, which one goroutine uses.
type soakClone struct {
	*soak
	name  string
	rand  *rand.Rand
	holds holdings
}

func (k *soak) newClone(name string, seed uint64) *soakClone {
	return &soakClone{soak: k, name: name, rand: rand.New(rand.NewPCG(seed, 0))}
}

// write fills a slice, in random order and mostly without a flush.
func (c *soakClone) write(slice int) error {
	c.holds[slice] = c.rand.Uint64() | 1<<63
	flushEvery := []int{0, 0, 1, 32}[c.rand.IntN(4)]
	return c.fio("write", c.name, slice, c.holds[slice], "--rw=randwrite", "--rate_iops=,400", fmt.Sprint("--fsync=", flushEvery))
}

func (c *soakClone) verify(name string, want holdings, slice int) error {
	return c.fio("verify", name, slice, want[slice], "--rw=read")
}

func (c *soakClone) verifyAll(name string, want holdings) (err error) {
	for slice := 0; slice < soakSlices && err == nil; slice++ {
		err = c.verify(name, want, slice)
	}
	return err
}

// inTurn runs steps up to the first that fails.
func inTurn(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// post returns a step that makes a change. In its body, NAME stands for the disk's name.
func (c *soakClone) post(route, body string) func() error {
	return func() error { return c.change(route, strings.ReplaceAll(body, "NAME", c.name)) }
}

// live uses the disk until ctx ends, and leaves it as holds says.
func (c *soakClone) live(ctx context.Context, golden holdings) error {
	var kept holdings
	anew := func() error {
		c.holds = golden
		return c.post("clone", `{"source": "default@golden", "names": ["NAME"]}`)()
	}
	write := func() error { return c.write(c.rand.IntN(soakSlices)) }
	keep := func() error {
		kept = c.holds
		return c.post("snapshot", `{"names": ["NAME@a"]}`)()
	}
	sample := func(suffix string, want *holdings) func() error {
		return func() error { return c.verify(c.name+suffix, *want, c.rand.IntN(soakSlices)) }
	}
	rollBack := func() error {
		c.holds = kept
		return c.post("rollback", `{"snapshot": "NAME@a"}`)()
	}

	err := anew()
	for err == nil && ctx.Err() == nil {
		switch c.rand.IntN(8) {
		case 0:
			err = inTurn(c.post("delete", `{"names": ["NAME"], "no_wait": true}`), anew)
		case 1:
			err = inTurn(keep, write, rollBack, c.post("delete", `{"names": ["NAME@a"]}`))
		case 2, 3:
			err = inTurn(keep, write, sample("@a", &kept), c.post("delete", `{"names": ["NAME@a"], "no_wait": true}`))
		case 4:
			err = inTurn(keep,
				func() error { return c.copyTo(c.name+"-copy", "name="+c.name+"@a") },
				write, c.post("snapshot", `{"names": ["NAME@b"]}`),
				func() error { return c.copyTo(c.name+"-copy", "since=a&name="+c.name+"@b") },
				func() error { return c.verifyAll(c.name+"-copy", c.holds) },
				c.post("delete", `{"names": ["NAME@a", "NAME@b", "NAME-copy"], "with_snapshots": true}`))
		default:
			err = write()
		}
		if err == nil {
			err = sample("", &c.holds)()
		}
	}
	return err
}
