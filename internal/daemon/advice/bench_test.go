package advice

import (
	"fmt"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"syscall"
	"testing"
	"time"

	"github.com/thinbd/thinbd/volume"
)

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkAccess reports the CPU time of all threads, so the simulations count.
// It gives them all the time that they ask for.
func BenchmarkAccess(b *testing.B) {
	random := rand.New(rand.NewPCG(1, 0))
	for _, c := range []struct {
		name  string
		pages int64
		next  load
	}{
		{"one-leaf/64M", 16384, uniform(random, 1)},
		{"uniform-2000/64M", 16384, uniform(random, 2000)},
		{"zipf-100000/64M", 16384, zipf(random, 100_000)},
		{"uniform-100000/64M", 16384, uniform(random, 100_000)},
		{"zipf-2000/2M", 512, zipf(random, 2000)},
		{"uniform-100000/2M", 512, uniform(random, 100_000)},
	} {
		b.Run(c.name, func(b *testing.B) {
			accesses := make([]volume.LeafAccess, 1<<20)
			for i := range accesses {
				accesses[i] = c.next()
			}
			a, i := start(b, c.pages, noLimit), 0
			b.ResetTimer()
			began := cpuTime(b)
			feed(a, b.N, func() volume.LeafAccess { i++; return accesses[i%len(accesses)] })
			if got := a.Advise(0); got.Accesses != uint64(b.N) {
				b.Fatalf("%+v", got)
			}
			b.ReportMetric(float64(cpuTime(b)-began)/float64(b.N), "cpu-ns/op")
		})
	}
}

// BenchmarkSustained reports the CPU time of the costliest load once its savings
// are spent, for half a minute at the pace of a busy server.
func BenchmarkSustained(b *testing.B) {
	const pace, batches = 9 * time.Microsecond, 900
	a, next := start(b, 512, noLimit), uniform(rand.New(rand.NewPCG(1, 0)), 100_000)
	a.budget.credit = 0
	tick := time.NewTicker(batchSize * pace)
	defer tick.Stop()
	began := cpuTime(b)
	for b.Loop() {
		for range batches {
			<-tick.C
			for range batchSize {
				a.Observe(next())
			}
		}
	}
	accesses := float64(b.N * batches * batchSize)
	b.ReportMetric(float64(cpuTime(b)-began)/accesses, "cpu-ns/access")
	b.ReportMetric(100*float64(a.Advise(0).Accesses)/accesses, "%simulated")
}

func residentBytes(b *testing.B) float64 {
	debug.FreeOSMemory()
	text, err := os.ReadFile("/proc/self/statm")
	must(b, err)
	var size, resident int
	_, err = fmt.Sscan(string(text), &size, &resident)
	must(b, err)
	return float64(resident * os.Getpagesize())
}

// BenchmarkMemory reports the resident memory of an advisor at its largest: two
// curves of full simulations, and both halves of the inbox used to the end.
func BenchmarkMemory(b *testing.B) {
	var most float64
	for b.Loop() {
		before := residentBytes(b)
		a, err := Start(64<<20, noLimit*pageSize)
		must(b, err)
		next := uniform(rand.New(rand.NewPCG(1, 0)), 1e7)
		feed(a, 1<<20, next)
		must(b, a.Resize(80<<20))
		for range 2 {
			a.mu.Lock()
			for range inboxSize {
				a.Observe(next())
			}
			a.catchUp()
			a.mu.Unlock()
		}
		most = max(most, residentBytes(b)-before)
		b.ReportMetric(float64(len(a.Advise(0).Curve)), "simulations")
		a.Close()
	}
	b.ReportMetric(most/(1<<20), "MiB")
}
