package volume

import (
	"fmt"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// One damaged leaf is a problem for each disk and snapshot that shares it.
func TestTheCheckerListsAThousandProblemsAndCountsTheRest(t *testing.T) {
	const listed = 1000
	for _, omitted := range []int{0, 7} {
		r := newRig(t, simdisk.Options{}, terabyte)
		r.put(filled(1, blockSize), 0)
		must(t, r.Snapshot("default@a"))
		clones := make([]string, listed+omitted-2) // beside default and default@a
		for i := range clones {
			clones[i] = fmt.Sprint("clone", i)
		}
		must(t, r.Clone("default@a", clones...))
		leaf := r.leafOf(DefaultDisk, 0)
		must(t, r.Close())

		disk := r.disk.Clone()
		disk.Edit(leaf, func(b []byte) { b[100] ^= 1 })
		report := check(t, disk)
		if len(report.Problems) != listed || report.Omitted != int64(omitted) || len(report.Affected) != listed+omitted || !report.Damaged() {
			t.Errorf("of %d problems, it lists %d, omits %d and names %d as affected; damaged: %t",
				listed+omitted, len(report.Problems), report.Omitted, len(report.Affected), report.Damaged())
		}
	}
}
