package trace

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

// A sample is a small trace and what it says.
type sample struct {
	name     string
	data     string
	info     Info
	requests []Request
}

func timed(format string) Info { return Info{Format: format, HasTimes: true, HasWrites: true} }

var (
	untimedReads  = []Request{{Key: 900100}, {Key: 8}, {Key: 900100}}
	untimedWrites = []Request{{Key: 900100}, {Key: 8, Write: true}, {Key: 900100}}
	timedReads    = []Request{{Key: 900100}, {Key: 8, Time: time.Second}, {Key: 900100, Time: 3 * time.Second}}
	timedWrites   = []Request{{Key: 900100}, {Key: 8, Time: time.Second, Write: true}, {Key: 900100, Time: 3 * time.Second}}
)

const blkparseSample = `Input file sda.blktrace.0 added
  8,0    0        1     1.000000000   981  A   R 900100 + 8 <- (8,1) 898052
  8,0    0        2     1.000000500   981  Q   R 900100 + 8 [fio]
  8,0    0        3     1.000001000   981  G   R 900100 + 8 [fio]
  8,0    0        4     1.000002000   981  P   N [fio]
  8,0    0        0     1.000002500     0  m   N bfq981S insert_request
  8,0    0        5     1.000003000   981  D   R 900100 + 8 [fio]
  8,0    0        6     1.000400000     0  C   R 900100 + 8 [0]
  8,0    1        1     2.000000500   310  Q FWS [jbd2/sda1-8]
  8,0    1        2     2.000000500   310  Q  WS 8 + 16 [Web Content]
  8,0    1        3     2.000003000   310  D  WS 8 + 16 [Web Content]
  8,0    1        4     2.500000000   310  Q   D 4096 + 2048 [fstrim]
  8,0    1        5     2.600000000   310  D   R 36 (12 00 00 00 24 00 ..) [smartd]
  8,0    1        6     2.700000000   310 UT   N [swapper/1] 1
  8,0    0        7     4.000000500   981  Q  RA 900100 + 8 [fio]
  8,0    0        8     4.000003000   981  D  RA 900100 + 8 [fio]
CPU0 (sda):
 Reads Queued:           2,        8KiB	 Writes Queued:           0,        0KiB
 Read depth:             1        	 Write depth:             1
 IO unplugs:             0        	 Timer unplugs:           0

Total (sda):
 Reads Queued:           2,        8KiB	 Writes Queued:           1,        8KiB

Throughput (R/W): 2KiB/s / 2KiB/s
Events (sda): 15 entries
Skips: 0 forward (0 -   0.0%)
`

var textSamples = []sample{
	{"keys", "900100\n8\n900100\n", Info{Format: "keys"}, untimedReads},
	{"keys with a header", "lba\n900100\n8\n900100\n", Info{Format: "keys"}, untimedReads},
	{"arc", "900100 8 0 0\n8 64 0 1\n900100 8 0 2\n", Info{Format: "arc"}, untimedReads},
	{"ssdsim", "5 0 900100 8 1\n1000000005 0 8 2 0\n3000000005 0 900100 8 1\n", timed("ssdsim"), timedWrites},
	{"cloudphysics", "version,time,op,size,lbn\n1,70,28,512,900100\n1,71,2a,4096,8\n1,73,28,512,900100\n", timed("cloudphysics"), timedWrites},
	{"cloudphysics without a header", "1,70,28,512,900100\n1,71,2a,4096,8\n1,73,28,512,900100\n", timed("cloudphysics"), timedWrites},
	{"cloudphysics reordered", "lbn,op,time,version,size\n900100,28,70,1,512\n8,2a,71,1,4096\n900100,28,73,1,512\n", timed("cloudphysics"), timedWrites},
	{"msr", `128166372000000000,web,0,Read,460851200,4096,120
128166372010000000,web,0,Write,4096,512,88
128166372030000000,web,0,Read,460851200,4096,95
`, timed("msr"), timedWrites},
	{"systor", `Timestamp,Response,IOType,LUN,Offset,Size
1487000000.100000000,0.000200000,R,2,460851200,4096
1487000001.1,0.0003,W,2,4096,512
1487000003.1,0.0002,R,2,460851200,4096
`, timed("systor"), timedWrites},
	{"systor without a header", "1487000000.5,0.1,R,2,460851200,4096\n1487000001.5,0.1,W,2,4096,512\n1487000003.5,0.1,R,2,460851200,4096\n", timed("systor"), timedWrites},
	{"alibaba", "7,R,460851200,4096,1577808000000100\n7,W,4096,512,1577808001000100\n7,R,460851200,4096,1577808003000100\n", timed("alibaba"), timedWrites},
	{"tencent", "1538323200,900100,8,0,1283\n1538323201,8,16,1,1283\n1538323203,900100,8,0,1283\n", timed("tencent"), timedWrites},
	{"spc", "0,900100,8192,r,0.551706\n0,8,512,W,1.551706\n0,900100,8192,R,3.551706\n", timed("spc"), timedWrites},
	{"spc with optional columns", "0,900100,8192,r,0.5,a\n0,8,512,w,1.5\n0,900100,8192,r,3.5,c,7\n", timed("spc"), timedWrites},
	{"fiu", "5 41 tar 900100 8 R 6 0 0a1b\n1000000005 42 Web Content 8 8 W 6 0 2c3d\n3000000005 41 tar 900100 8 R 6 0 0a1b\n", timed("fiu"), timedWrites},
	{"disksim", "0.5 0 900100 8 1\n1000.500 0 8 2 a\n3000.5 0 900100 8 3\n", timed("disksim"), timedWrites},
	{
		"twitter", "0,4:17,4,120,3,get,0\n1,4:2,3,9,3,set,60\n3,4:17,4,120,5,gets,0\n",
		Info{Format: "twitter", HasTimes: true, HasWrites: true, TextKeys: true},
		[]Request{{Key: hashed("4:17")}, {Key: hashed("4:2"), Time: time.Second, Write: true}, {Key: hashed("4:17"), Time: 3 * time.Second}},
	},
	{"lirs", "900100\n*\n8\n900100\n*\n", Info{Format: "keys"}, untimedReads},
	{"a unit in the heading", "n,offset_bytes\n1,460851200\n2,4096\n3,460851200\n", Info{Format: "delimited"}, untimedReads},
	{"named column", "host,LBA,bytes\na,900100,512\nb,8,512\nc,900100,512\n", Info{Format: "delimited"}, untimedReads},
	{"a row number beside the key", "id,block\n1,900100\n2,8\n3,900100\n", Info{Format: "delimited"}, untimedReads},
	{"blkparse", blkparseSample, timed("blkparse"), timedWrites},
	{"blkparse without queue events", strings.ReplaceAll(blkparseSample, " Q ", " I "), timed("blkparse"), timedWrites},
	{"fio 2", `fio version 2 iolog
my disk add
my disk open
my disk read 460851200 4096
my disk wait 1000 0
my disk write 4096 512
my disk sync 0 0
my disk trim 0 4096
my disk read 460851200 4096
my disk close
`, Info{Format: "fio", HasWrites: true}, untimedWrites},
	{"fio 3", `fio version 3 iolog
10 disk add
20 disk open
30 disk read 460851200 4096
1000030 disk write 4096 512
3000030 disk read 460851200 4096
3000040 disk close
`, timed("fio"), timedWrites},
	{"fio 3 of two runs", `fio version 3 iolog
30 disk read 460851200 4096
1000030 disk write 4096 512
fio version 3 iolog
2000000 disk read 460851200 4096
`, timed("fio"), timedWrites},
	{
		"thinbd", "thinbd trace 1\n7 R 900100\ndropped 2\n1000000007 W 8\n3000000007 R 900100\ndropped 3\n",
		Info{Format: "thinbd", HasTimes: true, HasWrites: true, Leaves: true, Dropped: 5}, timedWrites,
	},
}

var binarySamples = []sample{
	{"vscsi", vscsi(timedWrites), timed("vscsi"), timedWrites},
	{"oracle", oracle(timedReads), Info{Format: "oracle", HasTimes: true}, timedReads},
}

var samples = slices.Concat(textSamples, binarySamples)

var le = binary.LittleEndian

// vscsi and oracle both start with what looks like a UTF-16 byte-order mark.
func vscsi(requests []Request) string {
	var b []byte
	for _, r := range requests {
		opcode := uint16(0x28)
		if r.Write {
			opcode = 0x2a
		}
		b = le.AppendUint32(le.AppendUint32(le.AppendUint32(b, 0xfeff), 512), 1)
		b = le.AppendUint16(le.AppendUint16(b, opcode), 0x0100)
		b = le.AppendUint64(le.AppendUint64(b, r.Key), uint64(99+r.Time.Microseconds()))
	}
	return string(b)
}

func oracle(requests []Request) string {
	var b []byte
	for _, r := range requests {
		b = le.AppendUint64(le.AppendUint32(b, 0xfeff+uint32(r.Time.Seconds())), r.Key)
		b = le.AppendUint64(le.AppendUint32(b, 512), 1<<64-1)
	}
	return string(b)
}

// readAll returns the requests before the end or an error.
func readAll(src io.Reader, opts Options) ([]Request, Info, error) {
	r, err := NewReader(src, opts)
	if err != nil {
		return nil, Info{}, err
	}
	defer r.Close()
	var requests []Request
	for {
		req, err := r.Next()
		if errors.Is(err, io.EOF) {
			return requests, r.Info(), nil
		} else if err != nil {
			return requests, r.Info(), err
		}
		requests = append(requests, req)
	}
}

func (s sample) check(t *testing.T, src io.Reader, opts Options) {
	t.Helper()
	requests, info, err := readAll(src, opts)
	if err != nil || info != s.info || !slices.Equal(requests, s.requests) {
		t.Errorf("%s: got %+v, %v, error %v\nwant %+v, %v", s.name, info, requests, err, s.info, s.requests)
	}
}

func wantError(t *testing.T, data string, opts Options, want string) {
	t.Helper()
	if _, _, err := readAll(strings.NewReader(data), opts); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%.200q with %+v: got error %v, want %q", data, opts, err, want)
	}
}

func TestFormats(t *testing.T) {
	untested := Formats()
	for _, s := range samples {
		s.check(t, strings.NewReader(s.data), Options{})
		s.check(t, strings.NewReader(s.data), Options{Format: s.info.Format})
		untested = slices.DeleteFunc(untested, func(name string) bool { return name == s.info.Format })
	}
	if len(untested) > 0 {
		t.Errorf("no sample of %v", untested)
	}
}

// testdata/fio3.log was written by fio 3.33:
//
//	fio --name=t --filename=disk --size=1M --rw=randrw --number_ios=6 --fsync=2 \
//	    --thinktime=100ms --write_iolog=fio3.log
func TestLogWrittenByFio(t *testing.T) {
	data, err := os.ReadFile("testdata/fio3.log")
	if err != nil {
		t.Fatal(err)
	}
	requests, info, err := readAll(bytes.NewReader(data), Options{})
	if err != nil || info != timed("fio") || len(requests) != 6 {
		t.Fatalf("got %+v, %v, error %v", info, requests, err)
	}
	if gap := requests[1].Time; gap < 100*time.Millisecond || gap > 200*time.Millisecond {
		t.Errorf("the think time of 100ms reads as %v", gap)
	}
}

func TestAmbiguousColumn(t *testing.T) {
	for _, data := range []string{
		"7,900100\n9,8\n",
		"time,where\n7,900100\n9,8\n",
		"lba,sector\n7,900100\n9,8\n",
		"1 900100 8 7\n2 8 8 3\n",           // four columns, but not arc
		"1 900100 8 8 1\n2 8 8 8 0\n",       // five, but not ssdsim
		"1 0 8 900100 1\n2 0 8 8 0\n",       // nor this
		"1,70,11,512,900100\n1,71,12,3,8\n", // nor cloudphysics
	} {
		_, _, err := readAll(strings.NewReader(data), Options{})
		first, _, _ := strings.Cut(data, "\n")
		if !errors.Is(err, ErrAmbiguousColumn) || !strings.Contains(err.Error(), first) || !strings.Contains(err.Error(), "--column") {
			t.Errorf("%q: got error %v", data, err)
		}
	}
}

func TestColumn(t *testing.T) {
	plain := Info{Format: "delimited"}
	const cloud = "version,time,op,size,lbn\n1,70,28,900100,900100\n1,71,2a,8,8\n1,73,28,900100,900100\n"
	for _, c := range []struct {
		sample
		opts Options
	}{
		{sample{"numbers", "1 900100\n2 8\n3 900100\n", plain, untimedReads}, Options{Column: 2}},
		{sample{"words first", "GET,900100\nPUT,8\nGET,900100\n", plain, untimedReads}, Options{Column: 2}},
		{sample{"quoted delimiter", "\"a,b\",900100\nc,\"8\"\n,900100\n", plain, untimedReads}, Options{Column: 2}},
		{sample{"decimal commas", "0,5;900100\n1;8\n1,5;900100\n", plain, untimedReads}, Options{Column: 2}},
		{sample{"optional last column", "n,at,note\n1,900100,\n2,8,slow\n3,900100,\n", plain, untimedReads}, Options{Column: 2}},
		{sample{"mostly present last column", "n,at,note\n1,900100,x\n2,8,\n3,900100,y\n", plain, untimedReads}, Options{Column: 2}},
		{sample{"the format's own key", cloud, timed("cloudphysics"), timedWrites}, Options{Column: 5}},
		{sample{"another column of a format", cloud, plain, untimedReads}, Options{Column: 4}},
		{sample{"no format", cloud, plain, untimedReads}, Options{Format: "delimited", Column: 5}},
	} {
		c.check(t, strings.NewReader(c.data), c.opts)
	}
}

func TestBadOptions(t *testing.T) {
	wantError(t, "1\n", Options{Format: "csv"}, `unknown trace format "csv": the formats are thinbd, `)
	wantError(t, "1\n", Options{Column: -1}, "columns count from 1")
	wantError(t, "1,2\n", Options{Column: 3}, "there is no column 3, only 2")
	wantError(t, "1,2\n", Options{Format: "msr"}, "line 1: want 7 columns, found 2")
	wantError(t, "1,2\n", Options{Format: "fio"}, "line 1: the trace starts with no")
	wantError(t, "1 8 0 0\n", Options{Format: "arc", Column: 2}, "key in column 1, not 2")
	wantError(t, blkparseSample, Options{Column: 8}, "format is blkparse")
	wantError(t, vscsi(timedWrites), Options{Column: 1}, "format is vscsi")
}

func TestBadLineIsNamed(t *testing.T) {
	for _, s := range textSamples {
		lines := strings.SplitAfter(s.data, "\n")
		for _, bad := range []string{"12x45", "-7", "18446744073709551616", "1 2 3 4 5 6 7 8 9", "1\x002"} {
			for at := 1; at < len(lines); at++ {
				data := "\n" + strings.Join(slices.Insert(slices.Clone(lines), at, bad+"\n"), "")
				wantError(t, strings.ReplaceAll(data, "\n", "\r\n"), Options{}, fmt.Sprintf("line %d: ", at+2))
			}
		}
	}
}

func TestBadFirstLineIsNoTitle(t *testing.T) {
	for _, data := range []string{
		"12x45\n8\n9\n",
		"x900100\n8\n9\n",
		"NaN\n8\n9\n",
		"９００\n8\n9\n",
		"#DIV/0!,web,0,Read,512,512,1\n1,web,0,Read,512,512,1\n",
		"1.28E+17,web,0,Read,512,512,1\n1.28E+17,web,0,Read,512,512,1\n",
		"fio version 3 iolog x\n1 disk read 0 512\n",
		"oops 8 0 0\n8 64 0 1\n9 8 0 2\n",
		"900100 8\n8 64 0 1\n9 8 0 2\n",
		"oops,web,0,Read,512,512,1\n1,web,0,Read,512,512,1\n2,web,0,Read,512,512,1\n",
		"8,0 0 1 0.0\n8,0 0 2 0.000000500 981 Q R 900100 + 8 [fio]\n",
	} {
		wantError(t, data, Options{}, "line 1: ")
	}
}

func TestBadInput(t *testing.T) {
	long := strings.Repeat("7", bufferSize)
	for _, c := range []struct{ data, want string }{
		{"", "the trace is empty"},
		{"\xef\xbb\xbf\r\n \n", "the trace is empty"},
		{"version,time,op,size,lbn\n", "found no requests"},
		{"fio version 2 iolog\ndisk add\n", "has no requests"},
		{"fio version 4 iolog\n", "only versions 2 and 3"},
		{"fio version 2 iolog\ndisk reed 0 512\n", "line 2: the action"},
		{"thinbd trace 2\n", "only version 1"},
		{"thinbd trace 1\n0 R 1\n18446744073709551615 R 1\n", "line 3: the time is centuries"},
		{"8,0 0 2 0.000000500 981 Q R 900\n", `line 1: want "SECTOR + COUNT"`},
		{"version,time,op,size,lbn\n1,70,28,512,9\n1,70,zz,512,9\n", "line 3: column 3"},
		{"version,time,op,size,lbn\n1,70,28,512,oops\n", "line 2: column 5"},
		{"lbn,size\n8,512\noops,512\n", `line 3: column 1: the key is "oops"`},
		{"lba\nabout 7\n8\n9\n", "line 2: "},
		{"lbn,size\n-,-\n8,512\n", `line 2: column 1: the key is "-"`},
		{"\n" + long, "line 2 is longer than the limit of 64 KiB"},
		{"1\n2\n" + long + "\n", "line 3 is longer than the limit of 64 KiB"},
		{strings.Repeat("\x00", 4096), "not text"},
		{"\xfd7zXZ\x00\x00", "an xz file"},
		{vscsi(timedWrites)[:70], "vscsi record 3: truncated after 6 of its 32 bytes"},
		{vscsi(timedWrites) + strings.Repeat("x", 32), "vscsi record 4: the version"},
		{oracle(timedReads)[:71], "oracle record 3: truncated after 23 of its 24 bytes"},
	} {
		wantError(t, c.data, Options{}, c.want)
	}
}

func TestTimeNeverDecreases(t *testing.T) {
	s := sample{
		name: "out of order", data: "fio version 3 iolog\n5 d read 0 1\n4 d read 0 1\n8 d read 0 1\n7 d read 0 1\n",
		info: timed("fio"), requests: []Request{{}, {}, {Time: 3 * time.Microsecond}, {Time: 3 * time.Microsecond}},
	}
	s.check(t, strings.NewReader(s.data), Options{})
}

// endless is a trace of each format that repeats one record.
var endless = []struct{ format, header, record string }{
	{"keys", "", "42932745\n"},
	{"arc", "", "230027 8 0 1234\n"},
	{"ssdsim", "", "97900000 0 287641400 128 1\n"},
	{"cloudphysics", "", "1,5633898,2a,512,42932745\r\n"},
	{"msr", "", "128166372010000000,web,0,Write,460851200,512,88\n"},
	{"systor", "", "1487000000.100000000,0.000200000,R,2,460851200,4096\n"},
	{"fiu", "", "1000000005 42 Web Content 8 8 W 6 0 2c3d\n"},
	{"disksim", "", "1000.500 0 8 2 1\n"},
	{"twitter", "", "1,q:a,b,5,9,3,set,60\n"},
	{"blkparse", "", "  8,0    0        2     1.000000500   981  Q   R 900100 + 8 [fio]\n"},
	{"fio", "fio version 3 iolog\n", "1000030 disk write 460851200 512\n"},
	{"thinbd", "thinbd trace 1\n", "1000000007 W 81234\n"},
	{"vscsi", "", vscsi(timedWrites[:1])},
	{"oracle", "", oracle(timedReads[:1])},
}

type repeater struct {
	data string
	at   int
}

func (r *repeater) Read(p []byte) (int, error) {
	n := copy(p, r.data[r.at:])
	r.at = (r.at + n) % len(r.data)
	return n, nil
}

func openEndless(tb testing.TB, format, header, record string) *Reader {
	src := io.MultiReader(strings.NewReader(header), &repeater{data: strings.Repeat(record, 1000)})
	r, err := NewReader(src, Options{Format: format})
	if err != nil {
		tb.Fatal(err)
	}
	return r
}

func TestNextDoesNotAllocate(t *testing.T) {
	for _, e := range endless {
		r := openEndless(t, e.format, e.header, e.record)
		allocs := testing.AllocsPerRun(5, func() {
			for range 10000 {
				if _, err := r.Next(); err != nil {
					t.Fatal(err)
				}
			}
		})
		if allocs != 0 {
			t.Errorf("%s: %v allocations in 10,000 requests", e.format, allocs)
		}
	}
}

func BenchmarkNext(b *testing.B) {
	for _, e := range endless {
		b.Run(e.format, func(b *testing.B) {
			r := openEndless(b, e.format, e.header, e.record)
			b.ReportAllocs()
			for b.Loop() {
				if _, err := r.Next(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func FuzzReader(f *testing.F) {
	for _, s := range samples {
		f.Add([]byte(s.data), uint8(0), uint8(0))
		f.Add([]byte(s.data), uint8(1+slices.Index(Formats(), s.info.Format)), uint8(1))
	}
	for _, save := range []func(string) string{gzipped, zstded, utf16LE} {
		f.Add([]byte(save("1,900100\r\n2,8\r\n")), uint8(0), uint8(2))
	}
	for _, data := range severalDevices {
		f.Add([]byte(data.text), uint8(0), uint8(0))
		f.Add([]byte(data.text+"Total,1,2\n"), uint8(0), uint8(1<<5))
	}
	for unit := range uint8(4) {
		f.Add([]byte("key,offset\nq:a,4096\nq:b,8192\nkey,offset\nSum,12288\n"), uint8(0), unit<<3|2)
	}
	units, devices := []Unit{"", Bytes, Sectors, Blocks}, []string{"", "1"}
	formats := append([]string{""}, Formats()...)
	f.Fuzz(func(t *testing.T, data []byte, format, column uint8) {
		// The bits above the column's number choose a unit and a device.
		opts := Options{Format: formats[int(format)%len(formats)], Column: int(column % 8), Unit: units[column>>3%4], Device: devices[column>>5%2]}
		requests, info, err := readAll(bytes.NewReader(data), opts)
		if err == nil && len(requests) == 0 && !info.Leaves {
			t.Error("neither a request nor an error")
		}
		if err != nil && strings.Contains(err.Error(), "\n") {
			t.Errorf("error of several lines: %v", err)
		}
		var latest time.Duration
		for _, r := range requests {
			if r.Time < latest || r.Time != 0 && !info.HasTimes || r.Write && !info.HasWrites {
				t.Fatalf("%+v after time %v in %+v", r, latest, info)
			}
			latest = r.Time
		}
	})
}
