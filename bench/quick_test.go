package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// The benchmarks run as a program, because timeOpen starts it again.
func TestQuickRunsPrintEveryTable(t *testing.T) {
	if testing.Short() {
		t.Skip("it starts dozens of servers")
	}
	for _, tool := range []string{"fio", "nbdcopy", "qemu-img", "qemu-nbd"} {
		if _, err := exec.LookPath(tool); err != nil {
			t.Skip(err)
		}
	}
	bench, server := build(t, "."), build(t, "../cmd/thinbd")

	for name, rows := range map[string][]string{
		"backup": {"Whole command", "Control socket", "nbdcopy", "send to receive, neither served", "thinbd import", "qemu-img convert to raw, -t writeback"},
		"clones": {
			"clone-write", "clone-fsync", "clone-fill", "deep-read", "many-disks", "qcow2, an overlay with subclusters",
			"thinbd, no snapshot", "thinbd, 2 connections to one disk", "qcow2, 2 overlays",
		},
		"snapshots": {
			"Clone, whole command", "Longest write during a snapshot", "With 100 snapshots of 10 disks",
			"10 idle clones, after a restart", "Each clone in turn reads every leaf", "A trim of the whole disk",
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			out, err := output(command(t.Context(), bench, name, "--quick", "--thinbd", server, "--configs", "../configs", "--dir", dir))
			if err != nil {
				t.Fatal(err)
			}
			report := string(out)
			for _, row := range rows {
				if !strings.Contains(report, "\n| "+row) {
					t.Errorf("no row starts with %q:\n%s", row, report)
				}
			}
			if strings.Contains(report, "NaN") || strings.Contains(report, "Inf") {
				t.Errorf("a figure is not a number:\n%s", report)
			}
			if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
				t.Errorf("it left %v behind: %v", left, err)
			}
		})
	}
}

// build compiles the program in a folder, and returns its path.
func build(t *testing.T, folder string) string {
	t.Helper()
	program := filepath.Join(t.TempDir(), "program")
	if _, err := output(command(t.Context(), "go", "build", "-C", folder, "-o", program, ".")); err != nil {
		t.Fatal(err)
	}
	return program
}
