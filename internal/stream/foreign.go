package stream

import (
	"fmt"
	"strings"
)

const importRemedy = "make a disk from it with `thinbd import`"

// mistakes has the first bytes of what is most often taken for a stream.
var mistakes = []struct{ magic, what, remedy string }{
	{"\x1f\x8b\x08", "compressed with gzip", "pipe it through `gzip -d`"},
	{"\xfd7zXZ\x00", "compressed with xz", "pipe it through `xz -d`"},
	{"\x28\xb5\x2f\xfd", "compressed with zstd", "pipe it through `zstd -d`"},
	{"\x04\x22\x4d\x18", "compressed with lz4", "pipe it through `lz4 -d`"},
	{"BZh", "compressed with bzip2", "pipe it through `bzip2 -d`"},
	{"QFI\xfb", "a qcow2 image", importRemedy},
	{"KDMV", "a VMDK image", importRemedy},
	{"vhdxfile", "a VHDX image", importRemedy},
	{"thinbdSB", "a thinbd volume", "make a stream from it with `thinbd send`"},
	{"rbd diff v2\n", "in version 2 of Ceph's format", "make it with `rbd export-diff` instead"},
	{"rbd image v2", "in version 2 of Ceph's format", "make it with `rbd export-diff` instead"},
}

// foreign refuses input that starts with head rather than the banner.
func foreign(head string) error {
	for _, m := range mistakes {
		if strings.HasPrefix(head, m.magic) {
			return Advise(fmt.Errorf("%w: it is %s", ErrBad, m.what), m.remedy)
		}
	}
	return Advise(fmt.Errorf("%w: it starts with %q, and is not from `thinbd send` or `rbd export-diff`", ErrBad, head),
		"if it is a disk's image, "+importRemedy)
}
