package test

import "testing"

// metadataSlack allows for the map of a small test, and the host file
// system's own.
const metadataSlack = 4 * mib

func TestWritingInOrderMakesFewExtents(t *testing.T) {
	slow(t)
	for name, write := range map[string]func(t *testing.T, uri string){
		"fio": func(t *testing.T, uri string) {
			fio(t, uri, "--rw=write", "--bs=128k", "--iodepth=32", "--size=1g")
		},
		"nbdcopy": func(t *testing.T, uri string) {
			run(t, "nbdcopy", sparseImage(t, gib, mib, mib), uri)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, newPath(t), "--size", "1T")
			write(t, s.uri)
			s.stop()
			got := inspect(t, s.disk)
			t.Logf("extents: %d", got.Extents)
			if got.MappedBytes != gib || got.Extents < 1 || got.Extents > 64 {
				t.Errorf("want 1 GiB in at most 64 extents, got %+v", got)
			}
		})
	}
}

func TestScatteredWritesTakeTheirOwnSizeUntilTrimmed(t *testing.T) {
	parallelCases(t, map[string]func(t *testing.T, uri string){
		"fio": func(t *testing.T, uri string) {
			fio(t, uri, "--rw=randwrite", "--bs=4k", "--iodepth=32", "--size=1t", "--io_size=64m", "--random_generator=lfsr")
		},
		"nbdcopy": func(t *testing.T, uri string) {
			run(t, "nbdcopy", sparseImage(t, gib, blockSize, 64*kib), uri)
		},
	}, func(t *testing.T, write func(*testing.T, string)) {
		s := serve(t, newPath(t), "--size", "1T")
		empty := hostBytes(t, s.disk)
		write(t, s.uri)
		s.stop()
		if got := inspect(t, s.disk); got.MappedBytes != 64*mib || got.Extents < 16000 {
			t.Errorf("want 64 MiB mapped in scattered blocks, got %+v", got)
		}
		grown := hostBytes(t, s.disk) - empty
		t.Logf("the file grew by %d KiB from %d KiB", grown/kib, empty/kib)
		if grown < 64*mib-metadataSlack || grown > 64*mib+metadataSlack {
			t.Errorf("the file grew by %d bytes, want about 64 MiB", grown)
		}

		s.start()
		fio(t, s.uri, "--rw=trim", "--bs=1g", "--size=1t")
		waitFor(t, "the running server to give the space back", func() bool {
			return hostBytes(t, s.disk) <= empty+metadataSlack
		})
		s.stop()
		if got := inspect(t, s.disk); got.MappedBytes != 0 || got.Extents != 0 {
			t.Errorf("after a trim of everything: %+v", got)
		}
	})
}

func TestDetectZeroesFreesWhatIsWrittenWithZeros(t *testing.T) {
	for flag, mapped := range map[string]int64{"--detect-zeroes": 2 * mib, "--detect-zeroes=false": 32 * mib} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			s := serve(t, newPath(t), "--size", "1G", flag)
			qemuIO(t, s.uri, "write -P 1 0 32M", "write -P 0 1M 30M", "read -P 1 0 1M", "read -P 0 1M 30M", "read -P 1 31M 1M")
			s.stop()
			if got, held := inspect(t, s.disk).MappedBytes, hostBytes(t, s.disk); got != mapped || held > mapped+emptyVolume {
				t.Errorf("%d bytes are mapped and take %d, want %d", got, held, mapped)
			}
		})
	}
}
