package main

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// describe returns a line on the hardware, the kernel, the file system and the
// versions of the programs. What cannot be found out is called unknown.
func (r *rig) describe(ctx context.Context, products ...product) string {
	ask := func(name string, args ...string) string {
		out, err := output(command(ctx, name, args...))
		if err != nil {
			return "unknown"
		}
		line, _, _ := strings.Cut(string(out), "\n")
		return strings.Join(strings.Fields(line), " ")
	}
	versions := []string{runtime.Version(), ask("fio", "--version")}
	for _, p := range products {
		if p == thinbd {
			versions = append(versions, ask(r.thinbd, "version"))
		} else {
			versions = append(versions, ask(string(p), "--version"))
		}
	}
	var caveat string
	if r.quick {
		caveat = " Cut short by --quick: not a measurement."
	}
	return fmt.Sprintf("%s of %s, %s of memory; %s; file system %s; %s.%s",
		count(runtime.NumCPU(), "core"), cpuModel(), memorySize(), ask("uname", "-srm"),
		ask("findmnt", "--noheadings", "--output", "FSTYPE,SOURCE", "--target", r.disks), strings.Join(versions, ", "), caveat)
}

func cpuModel() string {
	info, err := os.ReadFile("/proc/cpuinfo")
	match := regexp.MustCompile(`(?m)^model name\s*: (.+)$`).FindSubmatch(info)
	if err != nil || match == nil {
		return "an unknown CPU"
	}
	return string(match[1])
}

func memorySize() string {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return "an unknown amount"
	}
	return whole(float64(info.Totalram)*float64(info.Unit)/gib) + " GiB"
}

// processorTime is in clock ticks since boot, over all processors. It is zero if it cannot be read.
type processorTime struct{ total, stolen uint64 }

func readProcessorTime() (t processorTime) {
	var user, nice, system, idle, iowait, irq, softirq uint64
	stat, _ := os.ReadFile("/proc/stat") // the scan fails if this has
	if _, err := fmt.Sscanf(string(stat), "cpu %d %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &iowait, &irq, &softirq, &t.stolen); err != nil {
		return processorTime{}
	}
	t.total = user + nice + system + idle + iowait + irq + softirq + t.stolen
	return t
}

func (t processorTime) stealSince(before processorTime) (share float64, ok bool) {
	return float64(t.stolen-before.stolen) / float64(t.total-before.total), before.total > 0 && t.total > before.total
}
