package nbd

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

// groupDisk notes the longest group that it was given.
type groupDisk struct {
	fullDisk
	longest atomic.Int32
}

func (d *groupDisk) TryWriteEach(data [][]byte, offsets []int64, done []bool) {
	d.longest.Store(max(d.longest.Load(), int32(len(data))))
	d.fullDisk.TryWriteEach(data, offsets, done)
}

func (d *groupDisk) TryReadEach(into [][]byte, offsets []int64, done []bool) {
	d.longest.Store(max(d.longest.Load(), int32(len(into))))
	d.fullDisk.TryReadEach(into, offsets, done)
}

func TestReadsThatArriveTogetherEachGetTheirData(t *testing.T) {
	const reads, size, declined = 40, 512, 3
	d := &groupDisk{fullDisk: fullDisk{newMemDisk(reads * size)}}
	want := noise(reads * size)
	copy(d.data, want)
	d.hook = func(c call) error {
		if c == (call{"TryReadAt", declined * size, size}) {
			return errors.New("no")
		}
		return nil
	}
	c := serve(t, d, Options{}).attach()
	var stream []byte
	for i := range uint64(reads) {
		stream = header{cmd: cmdRead, cookie: i, offset: i * size, length: size}.appendTo(stream)
	}
	c.put(stream)
	got := make([]byte, len(want))
	for range reads {
		cookie, _ := c.reply()
		c.get(got[cookie*size:][:size])
	}
	if !bytes.Equal(got, want) || d.longest.Load() != groupRequests {
		t.Errorf("the data is right: %v, after groups of up to %d", bytes.Equal(got, want), d.longest.Load())
	}
}

func TestAGroupWhoseRepliesAreNotTakenHoldsNoWorker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newMemDisk(groupRequests * 512)
		d.hook = func(c call) error {
			if c == (call{"TryReadAt", 0, 512}) {
				return errors.New("no")
			}
			return nil
		}
		s, connect := pipeServer(t, fullDisk{d}, Options{})
		c := connect()
		c.info(optGo, "")
		var stream []byte
		for i := range uint64(groupRequests) {
			stream = header{cmd: cmdRead, offset: i * 512, length: 512}.appendTo(stream)
		}
		c.put(stream)
		if synctest.Wait(); len(s.workerSlots) > 0 {
			t.Error("a worker slot is held")
		}
	})
}

func TestWritesThatArriveTogetherEachGetTheirAnswer(t *testing.T) {
	const writes, size = 40, 512
	const stuck, declined, failing, withFUA, pastTheEnd = 1, 3, 5, 6, 20
	for _, sticks := range []bool{false, true} {
		t.Run(fmt.Sprint("the call sticks: ", sticks), func(t *testing.T) {
			d := &groupDisk{fullDisk: fullDisk{newMemDisk(writes * size)}}
			released := make(chan struct{})
			release := sync.OnceFunc(func() { close(released) })
			defer release()
			var syncs atomic.Int32
			d.hook = func(c call) error {
				switch i := c.off / size; {
				case c.method == "Sync":
					syncs.Add(1)
				case i == stuck && sticks:
					<-released
				case i == failing, i == declined && c.method == "TryWriteAt":
					return errors.New("no")
				}
				return nil
			}
			c := serve(t, d, Options{}).attach()

			want, answers := noise(writes*size), map[uint64]status{failing: statusIO, pastTheEnd: statusNoSpace}
			var stream []byte
			for i, p := range slices.Collect(slices.Chunk(want, size)) {
				h := header{cmd: cmdWrite, cookie: uint64(i), offset: uint64(i * size), length: size}
				switch i {
				case withFUA:
					h.flags = cmdFlagFUA
				case pastTheEnd:
					h.offset = writes * size
				}
				if stream = append(h.appendTo(stream), p...); answers[h.cookie] != statusOK {
					clear(p)
				}
			}
			c.put(stream)
			var answered [writes]bool
			for n := range writes {
				if n == writes-groupRequests {
					release() // the later ones have not waited for the first group
				}
				cookie, got := c.reply()
				if got != answers[cookie] || answered[cookie] {
					t.Errorf("write %d got %v, for the second time: %v", cookie, got, answered[cookie])
				}
				answered[cookie] = true
			}
			if !bytes.Equal(d.content(), want) || syncs.Load() != 1 || d.longest.Load() != groupRequests {
				t.Errorf("the content is right: %v, after %d syncs and groups of up to %d", bytes.Equal(d.content(), want), syncs.Load(), d.longest.Load())
			}
		})
	}
}
