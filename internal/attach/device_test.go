package attach

import "testing"

func TestParseDevice(t *testing.T) {
	for path, want := range map[string]Device{"/dev/nbd0": 0, "nbd12": 12} {
		if got, err := ParseDevice(path); err != nil || got != want {
			t.Errorf("%s: got %v, %v", path, got, err)
		}
	}
	for _, path := range []string{"", "0", "/dev/nbd", "/dev/nbd01", "/dev/nbd0p1", "/dev/nbd-1", "/dev/nbd9999999", "/dev/sda", "/tmp/nbd0"} {
		if got, err := ParseDevice(path); err == nil {
			t.Errorf("%q is taken for %v", path, got)
		}
	}
}

func TestARecordSurvivesTheKernel(t *testing.T) {
	for _, want := range []record{
		{token: newToken(), source: digest("a"), disk: theDisk},
		{token: newToken(), source: digest("b"), readOnly: true},
	} {
		if got, ok := parseRecord(want.String()); !ok || got != want {
			t.Errorf("%s: got %v, %t", want, got, ok)
		}
	}
	for _, text := range []string{"", "rbd/pool/image", "thinbd-attach token=00 source=a read-only=true"} {
		if got, ok := parseRecord(text); ok {
			t.Errorf("%q is taken for %v", text, got)
		}
	}
}

func TestMountPoint(t *testing.T) {
	const mountinfo = `20 1 8:1 / / rw - ext4 /dev/sda1 rw
21 20 43:1 / /mnt/two\040words rw shared:1 - ext4 /dev/disk/by-label/db rw
22 20 0:40 / /srv rw - btrfs /dev/nbd1 rw`
	for want, p := range map[string]part{
		"/mnt/two words": {path: "/dev/nbd0p1", number: "43:1"},
		"/srv":           {path: "/dev/nbd1", number: "43:32"},
		"":               {path: "/dev/nbd2", number: "43:64"},
	} {
		if dir, mounted := p.mountPoint(mountinfo); dir != want || mounted != (want != "") {
			t.Errorf("%s: got %q, want %q", p.path, dir, want)
		}
	}
}
