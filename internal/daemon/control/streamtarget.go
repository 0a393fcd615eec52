package control

import (
	"cmp"
	"context"
	"io"
	"net/url"
)

// Diff calls each for every range in which to differs from from, in order. It
// stops at an error of each, or of ctx, and returns that as it is.
func (t Target) Diff(ctx context.Context, from, to string, each func(Difference) error) error {
	var eachErr, err error
	watched := func(d Difference) error {
		eachErr = each(d)
		return eachErr
	}
	if t.IsServed() {
		query := url.Values{"from": {from}, "to": {to}}
		err = t.client.download(ctx, diffRoute, query, func(r io.Reader) error { return readDifferences(r, watched) })
	} else {
		t.onStream()
		err = t.disks.diff(ctx, from, to, watched)
	}
	return t.streamError(ctx, err, eachErr)
}

// Send writes a snapshot, or an instant of a disk, to w as a stream: all of it, or
// what differs from the snapshot since. An error of w or of ctx is returned as it is.
func (t Target) Send(ctx context.Context, w io.Writer, name, since string) error {
	var err error
	out := &watchedWriter{w: w}
	if t.IsServed() {
		err = t.client.download(ctx, sendRoute, url.Values{"name": {name}, "since": {since}}, func(r io.Reader) error {
			_, err := io.CopyBuffer(out, r, make([]byte, copySize))
			return err
		})
	} else {
		t.onStream()
		err = t.disks.send(ctx, out, name, since)
	}
	return t.streamError(ctx, err, out.err)
}

// Receive applies the stream in r to a disk, or changes nothing. An error of r or of
// ctx is returned as it is. After an error, one Read of r may still be under way,
// but a volume that was opened read-only refuses before it reads anything.
func (t Target) Receive(ctx context.Context, r io.Reader, disk string) (got Received, err error) {
	in := newSource(ctx, r, t.onStream)
	defer in.close()
	if t.IsServed() {
		got, err = t.client.upload(ctx, receiveRoute, url.Values{"disk": {disk}}, in)
	} else {
		got, err = t.disks.receive(ctx, in, disk)
	}
	return got, t.streamError(ctx, err, in.err())
}

// streamError prefers a cause on the caller's side, to which no remedy for a volume applies.
func (t Target) streamError(ctx context.Context, err, callers error) error {
	if err == nil {
		return nil
	}
	if !t.IsServed() {
		err = asRefusal(err)
	}
	return cmp.Or(ctx.Err(), callers, err)
}
