// Package aio makes many reads of the page cache in one system call.
//
// It uses io_submit(2), which on a file without O_DIRECT has finished its reads
// when it returns. Unlike io_uring, containers and systemd allow it by default.
package aio

import (
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// MaxReads is how many reads one call takes.
	MaxReads = 32
	// maxQueues bounds what a process takes of the machine's fs.aio-max-nr.
	maxQueues = 8
)

// Read is one read of a file.
type Read struct {
	Into []byte // not empty
	Off  int64
	Done bool // Into has been filled
}

// control is Linux's struct iocb, on a little-endian machine.
type control struct {
	index   uint64
	_       uint32
	rwFlags uint32
	_       uint32 // the command, which is 0 for a read, and the priority
	fd      uint32
	into    *byte
	length  uint64
	off     int64
	_       [2]uint64
}

// event is Linux's struct io_event.
type event struct {
	index, _  uint64
	result, _ int64
}

// queue is a context of the kernel's. It lasts as long as the process, since to
// destroy one takes tens of milliseconds.
type queue struct {
	id       uintptr
	controls [MaxReads]control
	pointers [MaxReads]*control
	events   [MaxReads]event
}

var (
	idle = make(chan *queue, maxQueues)
	made atomic.Int32 // counts failures too, so that a kernel which refuses is soon left alone
)

// takeQueue returns nil if there is none to be had at once.
func takeQueue() *queue {
	select {
	case q := <-idle:
		return q
	default:
	}
	if made.Load() >= maxQueues || made.Add(1) > maxQueues {
		return nil
	}
	q := new(queue)
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, MaxReads, uintptr(unsafe.Pointer(&q.id)), 0); errno != 0 {
		return nil
	}
	return q
}

// TryRead makes those of up to MaxReads reads that need no waiting, and has the
// kernel start to fetch the data of the others. It returns false if it could not try.
// The file must not be open with O_DIRECT.
func TryRead(fd int, reads []Read) bool {
	q := takeQueue()
	if q == nil {
		return false
	}
	for i, r := range reads {
		q.controls[i] = control{index: uint64(i), rwFlags: unix.RWF_NOWAIT, fd: uint32(fd), into: &r.Into[0], length: uint64(len(r.Into)), off: r.Off}
		q.pointers[i] = &q.controls[i]
	}
	pending, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, q.id, uintptr(len(reads)), uintptr(unsafe.Pointer(&q.pointers)))
	if errno != 0 {
		pending = 0
	}
	for pending > 0 {
		n, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, q.id, pending, pending, uintptr(unsafe.Pointer(&q.events)), 0, 0)
		if errno == unix.EINTR {
			continue
		} else if errno != 0 {
			// This waits for any read under way. The queue is not used again, as its events would mislead.
			_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, q.id, 0, 0)
			runtime.KeepAlive(q)
			return false
		}
		for _, e := range q.events[:n] {
			reads[e.index].Done = e.result == int64(len(reads[e.index].Into))
		}
		pending -= n
	}
	clear(q.controls[:len(reads)]) // or they would keep the buffers from being freed
	idle <- q
	return errno == 0
}
