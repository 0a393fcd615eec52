package trace

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"
)

func hashed(key string) uint64 { return xxhash.Sum64String(key) }

// severalDevices has one address on two devices, the second of which is named.
var severalDevices = []struct{ second, text string }{
	{"1", "1 0 100000 8 1\n2 1 100000 8 1\n"},
	{"1", "0.5 0 100000 8 1\n0.7 01 100000 8 1\n"},
	{"1", "1487000000.1,0.2,R,0,4096,4096\n1487000000.2,0.2,R,1,4096,4096\n"},
	{"1", "7,W,4096,4096,1577808000000100\n1,W,4096,4096,1577808000000200\n"},
	{"1", "1538323200,2048,8,1,1283\n1538323200,2048,8,1,1\n"},
	{"1", "0,2048,8192,W,0.5\n1,2048,8192,W,0.6\n"},
	{"6:1", "5 41 tar 2048 8 R 6 0 0a\n6 41 tar 2048 8 R 6 1 0a\n"},
	{"src:0", "1,web,0,Read,4096,512,1\n2,src,0,Read,4096,512,1\n"},
	{"8,16", "8,0 0 1 0.1 9 Q R 64 + 8 [fio]\n8,16 0 1 0.2 9 Q R 64 + 8 [fio]\n"},
	{"my disk", "fio version 2 iolog\nmy read 0 512\nmy disk read 0 512\n"},
	{"sdb", "disk,lba\nsda,64\nsdb,64\n"},
}

func TestDevicesAreKeptApart(t *testing.T) {
	for _, c := range severalDevices {
		all, _, err := readAll(strings.NewReader(c.text), Options{})
		if err != nil || len(all) != 2 || all[0].Key != all[1].Key || all[0].Device != 0 || all[1].Device != 1 {
			t.Errorf("%q: got %v, error %v", c.text, all, err)
		}
		one, _, err := readAll(strings.NewReader(c.text), Options{Device: c.second})
		if err != nil || len(one) != 1 || one[0].Device != 1 {
			t.Errorf("%q, device %s: got %v, error %v", c.text, c.second, one, err)
		}
	}
	wantError(t, severalDevices[0].text, Options{Device: "9"}, `no requests for --device "9": choose from 0, 1`)
	wantError(t, "lun,lba\n1,8\nNaN,8\n1,8\n", Options{}, `line 3: column 1: the lun is "NaN"`)
	wantError(t, vscsi(timedWrites), Options{Device: "0"}, "names no devices")
}

func wantKeys(t *testing.T, data string, opts Options, want ...uint64) {
	t.Helper()
	requests, _, err := readAll(strings.NewReader(data), opts)
	var keys []uint64
	for _, r := range requests {
		keys = append(keys, r.Key)
	}
	if err != nil || !slices.Equal(keys, want) {
		t.Errorf("%q with %+v: got %v, error %v; want %v", data, opts, keys, err, want)
	}
}

func TestUnit(t *testing.T) {
	for unit, key := range map[Unit]uint64{Bytes: 8, Sectors: 4096, Blocks: 32768} {
		wantKeys(t, "time,offset\n7,4096\n", Options{Unit: unit}, key)
		wantKeys(t, "7,4096\n", Options{Unit: unit, Column: 2}, key)
		wantKeys(t, "4096\n", Options{Unit: unit}, key)
	}
	wantKeys(t, "Timestamp,Response,IOType,LUN,Offset,Size\n1.1,0.2,R,0,4096,4096\n", Options{Column: 5}, 8)
	wantError(t, "18446744073709551615\n", Options{Unit: Blocks}, "beyond sector")
	wantError(t, "1\n", Options{Unit: "pages"}, "is unknown")
	wantError(t, blkparseSample, Options{Unit: Bytes}, "--unit is for delimited text")
	wantError(t, "0,q:a,3,9,3,get,0\n", Options{Unit: Bytes}, "has no unit")
}

func TestOffsetWithoutUnitIsRefused(t *testing.T) {
	for data, column := range map[string]int{
		"time,offset\n7,4096\n":                   0,
		"time,Address\n7,4096\n":                  2,
		"offset\n4096\n":                          0,
		"at,dev,offset,n,rw\n1,0,409600,4096,1\n": 0,
	} {
		_, _, err := readAll(strings.NewReader(data), Options{Column: column})
		if !errors.Is(err, ErrAmbiguousUnit) || !strings.Contains(err.Error(), "--unit bytes") {
			t.Errorf("%q: got error %v", data, err)
		}
	}
}

func TestBytesAreNotTakenForSectors(t *testing.T) {
	wantError(t, "0.5 0 409600 4096 1\n", Options{}, "--unit")
	wantError(t, "1538323200,409600,4096,1,7\n", Options{}, "--unit")
}

func TestLookalikeTableHasNoDevices(t *testing.T) {
	for _, data := range []string{
		"time,lba,size,op,latency\n1,900100,512,R,0.1\n2,8,512,W,0.2\n3,900100,512,R,0.3\n",
		"1,900100,512,R,0.3\n2,8,512,W,0.1\n3,900100,512,R,0.2\n",
	} {
		s := sample{data, data, Info{Format: "delimited"}, untimedReads}
		s.check(t, strings.NewReader(data), Options{Column: 2})
	}
}

func TestTextKeys(t *testing.T) {
	wantKeys(t, "0,a|b;c,5,9,3,get,0\n0,a,b,3,9,3,get,0\n", Options{}, hashed("a|b;c"), hashed("a,b"))
	wantKeys(t, "key,size\nab,1\ntotal,2\ncd,3\n", Options{}, hashed("ab"), hashed("total"), hashed("cd"))
	wantError(t, "0,a\xe9,2,9,3,get,0\n", Options{}, "not UTF-8")
	wantError(t, "0,a\x00,2,9,3,get,0\n", Options{}, "control character")
	for _, spelled := range []string{"4.29E+07", "0x1f", "NaN"} {
		wantError(t, "size,key\n1,"+spelled+"\n", Options{}, "not a whole number")
	}
}

func TestTotalsAreNoRequests(t *testing.T) {
	for _, s := range textSamples {
		if !slices.Contains([]string{formatThinbd, formatFio, formatBlkparse}, s.info.Format) {
			s.check(t, strings.NewReader(s.data+"Total,1800208,1536\n\n\"Average:\",600069,512\n"), Options{})
		}
	}
	wantError(t, "1\nTotal\n2\n", Options{}, "line 2: ")
}

func TestJoinedFilesRepeatTheirHeader(t *testing.T) {
	const hour = "Timestamp,Response,IOType,LUN,Offset,Size\n1.1,0.2,R,0,4096,512\n1.2,,,0,8192,512\n"
	requests, info, err := readAll(strings.NewReader(hour+hour), Options{})
	if err != nil || !slices.Equal(requests, []Request{{Key: 8}, {Key: 8}}) || info.Unanswered != 2 {
		t.Errorf("got %+v, %v, error %v", info, requests, err)
	}
}
