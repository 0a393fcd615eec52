package test

import (
	"fmt"
	"testing"
)

func TestFlushedDataSurvivesKill(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "16G", "--cache", "256K")
	var reads []string
	for round := range int64(4) {
		startLoad(t, s, (round+1)*gib, gib)

		// A first write, an overwrite, a trim and a zeroing, none of them aligned.
		at := round*8*mib + 100
		qemuIO(t, s.uri,
			fmt.Sprintf("write -P %d %d 4M", round+1, at), "flush",
			fmt.Sprintf("write -P 99 %d 1M", at+mib),
			fmt.Sprintf("discard %d 1M", at+2*mib),
			fmt.Sprintf("write -z -u %d 512K", at+3*mib), "flush")
		reads = append(reads,
			fmt.Sprintf("read -P %d %d 1M", round+1, at),
			fmt.Sprintf("read -P 99 %d 1M", at+mib),
			fmt.Sprintf("read -P 0 %d %d", at+2*mib+blockSize, mib-2*blockSize), // QEMU rounds a trim inwards
			fmt.Sprintf("read -P 0 %d 512K", at+3*mib),
			fmt.Sprintf("read -P %d %d 512K", round+1, at+3*mib+512*kib))

		s.kill()
		if inspect(t, s.disk).Clean {
			t.Error("a killed server left the volume marked clean")
		}
		s.start()
		qemuIO(t, s.uri, reads...)
	}
	s.stop()
	inspect(t, s.disk)
}
