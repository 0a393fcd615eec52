package nbd

import (
	"errors"
	"fmt"
	"time"
)

// header is a request as the client sent it.
type header struct {
	flags  uint16
	cmd    command
	cookie uint64
	offset uint64
	length uint32
}

func parseHeader(b []byte) (header, error) {
	if magic := be.Uint32(b); magic != magicRequest {
		return header{}, fmt.Errorf("bad request magic %#08x", magic)
	}
	return header{
		flags:  be.Uint16(b[4:]),
		cmd:    command(be.Uint16(b[6:])),
		cookie: be.Uint64(b[8:]),
		offset: be.Uint64(b[16:]),
		length: be.Uint32(b[24:]),
	}, nil
}

// request is a request in flight. It has one owner at a time: the reader,
// then perhaps a worker, then the sender, which frees it for reuse.
type request struct {
	header
	buf     buffer
	err     error         // what the reply will report
	applied bool          // nothing is left to do but the sync for FUA
	arrived time.Duration // by clock
	counted bool          // in conn.inFlight, as all but waiting writes are; guarded by conn.mu

	// A long write is served as several requests that point to the whole.
	// conn.mu guards the whole's pieces and err until pieces is zero.
	whole  *request
	pieces int

	// A structured read that is longer than its buffer goes from worker to
	// sender once for each piece. Zeroing that waits for space goes in pieces too.
	sent    uint32 // bytes of the range that earlier pieces covered
	partial bool   // the piece in buf is not the last

	// work is conn.work bound to this request. A go statement with arguments
	// would allocate.
	work func()
}

func (h *header) needsSync() bool {
	return h.cmd == cmdFlush || h.cmd.modifies() && h.flags&cmdFlagFUA != 0
}

// errAbandoned ends a request that the server gives up without a verdict.
var errAbandoned = errors.New("request abandoned")

// unanswered reports whether a request that ended with err gets no reply. Linux
// takes any error for final, but sends an unanswered request again if it is
// given a new connection.
func unanswered(err error) bool {
	return err != nil && (errors.Is(err, errAbandoned) || errors.Is(err, errCutShort))
}

// streamed reports whether r is a read too long for its buffer.
func (r *request) streamed() bool {
	return r.cmd == cmdRead && r.err == nil && len(r.buf.data) < int(r.length)
}

// piece returns the part of a read that its buffer is for now.
func (r *request) piece() (p []byte, off int64) {
	off = int64(r.offset) + int64(r.sent)
	return r.buf.data[:pieceLength(off, int64(r.length-r.sent), len(r.buf.data))], off
}

// answersWithData reports whether a successful reply carries r's buffer.
func (h *header) answersWithData() bool {
	return h.cmd == cmdRead || h.cmd == cmdBlockStatus
}

// pieceLength returns how much of a range to handle next with this much room.
// Cuts fall between blocks, so that no sector is torn and no block is shared by
// two pieces.
func pieceLength(off, length int64, room int) int64 {
	if length <= int64(room) {
		return length
	}
	return int64(room) - off%blockSize
}
