package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/thinbd/thinbd/internal/attach/dial"
	"github.com/thinbd/thinbd/internal/base/aligned"
)

const (
	flagSendFlush       = 1 << 2
	flagSendWriteZeroes = 1 << 6

	stateZero = 1 << 1 // of base:allocation; a hole without it may read as anything

	// statusSpan is how much one NBD_CMD_BLOCK_STATUS asks about.
	statusSpan = 1 << 30
	// handshakePatience is how long a server may stay silent at the start.
	handshakePatience = time.Minute
)

// remote is a raw image in an NBD export.
type remote struct {
	*client
	size     int64
	minBlock int64 // every request is aligned to it
	maxBytes int   // of a read or write
}

func dialURI(ctx context.Context, uri string) (*remote, error) {
	target, err := dial.Parse(uri)
	if err != nil {
		return nil, err
	}
	r, err := dialTarget(ctx, target)
	if errors.Is(err, dial.ErrTLSRequired) {
		err = fmt.Errorf("%w; use the scheme nbds or nbds+unix", err)
	}
	return r, err
}

// dialTarget returns a connection that fails once ctx ends.
func dialTarget(ctx context.Context, target dial.Target) (*remote, error) {
	limited, cancel := context.WithTimeout(ctx, handshakePatience)
	defer cancel()
	conn, err := dial.Sparse(limited, target)
	if err != nil {
		return nil, err
	}
	minBlock, maxBytes := max(conn.Export.MinBlock, 1), min(cmp.Or(conn.MaxPayload, pieceSize), pieceSize)
	if headSize%minBlock != 0 || maxBytes < minBlock {
		conn.Close()
		return nil, fmt.Errorf("the server's block sizes, from %d to %d bytes, do not follow the NBD protocol", minBlock, conn.MaxPayload)
	}
	return &remote{newClient(ctx, conn), conn.Export.Size, int64(minBlock), int(maxBytes / minBlock * minBlock)}, nil
}

func (r *remote) ReadAt(p []byte, off int64) (int, error)  { return r.transfer(cmdRead, p, off) }
func (r *remote) WriteAt(p []byte, off int64) (int, error) { return r.transfer(cmdWrite, p, off) }

func (r *remote) transfer(cmd command, p []byte, off int64) (done int, err error) {
	for done < len(p) {
		part := p[done:min(done+r.maxBytes, len(p))]
		if err := r.do(&request{cmd: cmd, off: off + int64(done), length: int64(len(part)), payload: part}); err != nil {
			return done, err
		}
		done += len(part)
	}
	return done, nil
}

func (r *remote) data(off int64) (parts []span, next int64, err error) {
	if r.conn.Allocation == nil {
		return []span{{off, r.size}}, r.size, nil
	}
	status := &request{cmd: cmdBlockStatus, off: off, length: min(r.size-off, statusSpan)}
	if err := r.do(status); err != nil {
		return nil, 0, err
	}
	next = off
	for extents := status.payload; len(extents) >= extentSize && next < r.size; extents = extents[extentSize:] {
		start := next
		next += min(int64(be.Uint32(extents)), r.size-next)
		if be.Uint32(extents[4:])&stateZero == 0 {
			parts = append(parts, span{start, next})
		}
	}
	if next == off {
		return nil, 0, errProtocol
	}
	return parts, next, nil
}

// isBlank reports whether the server knows that the export holds only zeros before end.
func (r *remote) isBlank(end int64) (bool, error) {
	for off := int64(0); off < end; {
		parts, next, err := r.data(off)
		if err != nil || len(parts) > 0 && parts[0].start < end {
			return false, err
		}
		off = next
	}
	return true, nil
}

func (r *remote) zero(part span) error {
	if r.conn.Export.Flags&flagSendWriteZeroes == 0 {
		return aligned.WriteZeros(r, part.start, part.end-part.start)
	}
	return r.do(&request{cmd: cmdWriteZeroes, off: part.start, length: part.end - part.start})
}

func (r *remote) Sync() error {
	if r.conn.Export.Flags&flagSendFlush == 0 {
		return nil
	}
	return r.do(&request{cmd: cmdFlush})
}
