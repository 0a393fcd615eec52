package main

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// cpuTime returns the user and system time of all the server's threads. It
// reads the clock of clock_getcpuclockid(3), since /proc counts in steps of 10 ms.
func (s *server) cpuTime() (time.Duration, error) {
	const schedulerClock = 2
	var ts unix.Timespec
	err := unix.ClockGettime(^int32(s.cmd.Process.Pid)<<3|schedulerClock, &ts)
	return time.Duration(ts.Nano()), os.NewSyscallError("clock_gettime", err)
}

func totalCPUTime(servers []*server) (total time.Duration, err error) {
	for _, s := range servers {
		cpu, err := s.cpuTime()
		if err != nil {
			return 0, err
		}
		total += cpu
	}
	return total, nil
}

// peakMemory returns the most bytes that the server has had resident.
func (s *server) peakMemory() (float64, error) { return memoryFigure(s.cmd.Process.Pid, "VmHWM:") }

// memory returns the bytes that the server has resident now.
func (s *server) memory() (float64, error) { return memoryFigure(s.cmd.Process.Pid, "VmRSS:") }

func memoryFigure(pid int, field string) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	figure, err := numberAfter(field, status)
	return figure * kib, err
}
