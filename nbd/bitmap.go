package nbd

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/rs/zerolog"
)

// dirtyFunc is what a backend's OpenBitmap returns; see [Backend].
type dirtyFunc = func(off, length int64, mark func(off, length int64) bool) error

// bitmap is a dirty bitmap that is open.
type bitmap struct {
	dirty dirtyFunc
	close func() error
}

// openBitmap adds a bitmap to those that are closed with e. It reports false if
// there is none of that name. Its error is fit for the client to see.
func (c *conn) openBitmap(e *export, name string) (bool, error) {
	if e.bitmapper == nil || name == "" {
		return false, nil
	}
	dirty, closeBitmap, err := e.bitmapper.OpenBitmap(name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, c.unavailable(e.name, fmt.Errorf("open its dirty bitmap %.300q: %w", name, err))
	}
	e.bitmaps = append(e.bitmaps, bitmap{dirty, closeBitmap})
	return true, nil
}

func (c *conn) closeBitmaps(e *export) {
	for _, b := range e.bitmaps {
		if err := b.close(); err != nil {
			c.srv.backendLog.event(&c.log, zerolog.ErrorLevel).Err(err).Str("export", e.name).Msg("cannot close a dirty bitmap")
		}
	}
	e.bitmaps = nil
}

// describe is [export.describeExtents] for a bitmap. A range that is not known
// to be clean is never called so: a failure ends the list after the last dirty one.
func (b bitmap) describe(buf []byte, off, length int64) ([]byte, error) {
	var (
		out   = buf[:0]
		end   = off + length
		dirty bool // the last descriptor is
	)
	add := func(to int64, state uint32) bool {
		switch {
		case to <= off:
			return true
		case dirty && state == stateDirty:
			last := out[len(out)-descriptorSize:]
			be.PutUint32(last, be.Uint32(last)+uint32(to-off))
		case len(out) == len(buf):
			return false
		default:
			out = be.AppendUint32(be.AppendUint32(out, uint32(to-off)), state)
		}
		off, dirty = to, state == stateDirty
		return true
	}
	room := true
	err := b.dirty(off, length, func(start, n int64) bool {
		room = room && add(min(start, end), 0) && add(min(start+n, end), stateDirty)
		return room
	})
	if err != nil && len(out) == 0 {
		return out, err
	}
	if err == nil && room {
		add(end, 0)
	}
	return out, nil
}
