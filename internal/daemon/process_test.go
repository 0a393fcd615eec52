package daemon

import (
	"bytes"
	"os"
	"os/exec"
	"syscall"
	"testing"
)

func TestAPanicEndsTheProcessBySIGABRT(t *testing.T) {
	if os.Getenv("THINBD_TEST_PANIC") != "" {
		Prepare()
		go panic("on purpose")
		select {}
	}
	child := exec.Command(os.Args[0], "-test.run", t.Name())
	child.Env = append(os.Environ(), "THINBD_TEST_PANIC=1", "GOTRACEBACK=")
	output, err := child.CombinedOutput()
	status := child.ProcessState.Sys().(syscall.WaitStatus)
	if status.Signal() != syscall.SIGABRT || status.CoreDump() || !bytes.Contains(output, []byte("panic: on purpose")) {
		t.Errorf("it ended with %v:\n%s", err, output)
	}
}
