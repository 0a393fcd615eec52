// Package trace reads block traces in the formats that docs/traces.md lists,
// and writes thinbd's own.
//
// Input passes through decompression (input.go), then for text through
// decoding and line splitting (lines.go), and last through the parser of one
// format, which is chosen from the first 64 KiB (detect.go). For delimited text,
// table.go finds the columns and the header, and match.go compares them with
// the formats in layout.go.
package trace

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"
)

var (
	// ErrAmbiguousColumn means that the trace is delimited text, and that
	// nothing in it says which column holds the key.
	ErrAmbiguousColumn = errors.New("cannot tell which column holds the block number")

	// ErrAmbiguousUnit means that the key's column has a heading such as
	// "offset", which may count bytes, sectors or blocks.
	ErrAmbiguousUnit = errors.New("cannot tell what the column of addresses counts")

	// ErrCutShort takes the place of io.EOF when a trace in thinbd's own format
	// ends in the middle of a line. Every request before it is good and Info is
	// complete, so a caller can report it as a warning and carry on.
	ErrCutShort = errors.New("the trace ends in the middle of this line, as when the server is killed; the lines before it are whole")

	// ErrNoRequests means that there is nothing to replay. It is not returned for
	// a trace in thinbd's own format, which an idle server leaves so.
	ErrNoRequests = errors.New("the trace has no requests")
)

// Request is one access.
type Request struct {
	Key   uint64
	Time  time.Duration // since the trace's first request; never decreases
	Write bool
	// Device numbers the trace's devices from 0, in the order of their first
	// requests. The same Key on two devices means two different things.
	Device uint32
}

// Options override detection.
type Options struct {
	Format string // one of Formats; "" detects
	Column int    // the key's column in delimited text, from 1; 0 detects
	Unit   Unit   // what that column counts; "" goes by the format or the heading
	Device string // the name of the only device to read; "" reads all
}

// Info describes a trace.
type Info struct {
	Format     string
	HasTimes   bool
	HasWrites  bool   // the format tells writes from reads
	Leaves     bool   // keys are leaf pages already, not block numbers
	TextKeys   bool   // keys are hashes of names, so close keys are unrelated
	Unanswered uint64 // requests left out for having no answer; complete at the end of the trace
	Dropped    uint64 // accesses that the recorder lost; complete at the end of the trace
}

// record is a request with its time as the trace gives it.
type record struct {
	key        uint64
	ticks      uint64
	write      bool
	device     deviceName // valid until the next record
	unanswered bool       // the trace does not know whether it read or wrote
}

// A parser reads the records of one format. Its errors name their place.
type parser interface {
	next() (record, error)
}

// Reader streams the requests of a trace in memory that does not grow with its length.
type Reader struct {
	input   *input
	parser  parser
	info    Info
	devices devices
	tick    time.Duration // the unit of record.ticks

	requests      uint64
	first, latest uint64 // in ticks
	err           error
}

// NewReader reads the start of src to detect its compression, encoding and
// format. It never seeks.
func NewReader(src io.Reader, opts Options) (*Reader, error) {
	if opts.Format != "" && !slices.Contains(Formats(), opts.Format) {
		return nil, fmt.Errorf("unknown trace format %q: the formats are %s", opts.Format, strings.Join(Formats(), ", "))
	}
	if opts.Column < 0 {
		return nil, fmt.Errorf("there is no column %d: columns count from 1", opts.Column)
	}
	if err := opts.Unit.Validate(); err != nil {
		return nil, err
	}
	in, err := openInput(src)
	if err != nil {
		return nil, err
	}
	r := &Reader{input: in, devices: devices{chosen: opts.Device, numbers: map[string]uint32{}}}
	if err := r.detect(opts); err != nil {
		in.close()
		return nil, err
	}
	return r, nil
}

// Next returns the next request, or io.EOF after the last. Any error is final.
func (r *Reader) Next() (Request, error) {
	if r.err != nil {
		return Request{}, r.err
	}
	rec, device, err := r.nextWanted()
	if err != nil {
		if errors.Is(err, io.EOF) && r.requests == 0 && !r.info.Leaves {
			err = ErrNoRequests
			if len(r.devices.names) > 0 && r.info.Unanswered == 0 {
				err = r.devices.errNotFound()
			}
		}
		r.err = err
		return Request{}, err
	}
	if r.requests == 0 {
		r.first = rec.ticks
	}
	r.requests++
	r.latest = max(r.latest, rec.ticks)
	elapsed := r.latest - r.first
	if r.tick > 1 && elapsed > uint64(math.MaxInt64/r.tick) || elapsed > math.MaxInt64 {
		r.err = fmt.Errorf("%s: the time is centuries after the first request's", r.place())
		return Request{}, r.err
	}
	return Request{Key: rec.key, Time: time.Duration(elapsed) * r.tick, Write: rec.write, Device: device}, nil
}

// nextWanted passes over other devices' records, and those with no answer.
func (r *Reader) nextWanted() (record, uint32, error) {
	for {
		rec, err := r.parser.next()
		if err != nil {
			return record{}, 0, err
		}
		device, err := r.devices.number(rec.device)
		switch {
		case err != nil:
			return record{}, 0, fmt.Errorf("%s: %w", r.place(), err)
		case !r.devices.kept[device]:
		case rec.unanswered:
			r.info.Unanswered++
		default:
			return rec, device, nil
		}
	}
}

func (r *Reader) place() string {
	if text, ok := r.parser.(*textParser); ok {
		return fmt.Sprintf("line %d", text.at)
	}
	return fmt.Sprintf("record %d", r.requests)
}

// Info describes the trace.
func (r *Reader) Info() Info { return r.info }

// Close releases the decompressor. It does not close the source.
func (r *Reader) Close() error {
	r.input.close()
	r.err = errors.New("the trace reader is closed")
	return nil
}
