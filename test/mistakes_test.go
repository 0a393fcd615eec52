package test

import (
	"os"
	"testing"
)

func TestAMistakeIsToldItsRemedy(t *testing.T) {
	t.Parallel()
	path, image := newPath(t), newPath(t)
	must(t, os.WriteFile(image, make([]byte, mib), 0o600))
	thinbd(t, "import", path, "web", image)
	failsWith(t, 1, "an import makes a new one", "import", path, "web", image)
	failsWith(t, 2, "the order is FILE DISK IMAGE", "import", path, image, "db")
	failsWith(t, 2, "never compressed", "export", path, "web", image+".gz")
	failsWith(t, 2, "> out.s", "send", path, "web@a", "out.s")
	failsWith(t, 2, "< in.s", "receive", path, "web", "in.s")
	failsWith(t, 2, "--device /dev/nbd1", "attach", path, "/dev/nbd1")
}
