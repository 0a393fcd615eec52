package attach

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"time"
)

// PostSentry starts the sentry, a process that calls [Watch] with its standard
// input. It lives until the keeper is closed, or has died.
func (k *Keeper) PostSentry(sentry *exec.Cmd) error {
	// With the claim, it is done before another keeper can begin.
	sentry.ExtraFiles = []*os.File{k.claim}
	lifeline, err := sentry.StdinPipe()
	if err == nil {
		err = sentry.Start()
	}
	if err == nil {
		k.dismissSentry = func() {
			_ = sentry.Process.Kill() // it may have been killed already
			_ = sentry.Wait()
			lifeline.Close()
		}
	}
	return err
}

// Watch waits for the end of keeper, which comes when the keeper dies, and then
// has the driver time the device's requests.
func Watch(keeper io.Reader, d Device, timeout time.Duration) error {
	driver, err := openDriver()
	if err != nil {
		return err
	}
	defer driver.close()
	_, _ = io.Copy(io.Discard, keeper) // an error is an end too
	r, ok := parseRecord(readLine(d.sysfs("backend")))
	if !ok {
		return nil
	}
	if err := (handle{d, r, driver}).abandon(timeout); !errors.Is(err, errDetached) {
		return err
	}
	return nil
}
