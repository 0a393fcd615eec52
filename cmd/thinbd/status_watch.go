package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"golang.org/x/term"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

const (
	watchInterval = time.Second

	// A watch draws on the terminal's alternate screen, to leave its history alone.
	enterScreen = "\x1b[?1049h"
	leaveScreen = "\x1b[?1049l"
	clearScreen = "\x1b[H\x1b[J"
)

// watchStatus shows the status again and again, until it is interrupted or the
// server is lost.
func watchStatus(ctx context.Context, server serverChoice, out io.Writer, asJSON bool) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	client, status, err := server.observe(ctx)
	if err != nil {
		return unlessInterrupted(ctx, err)
	}
	show, finish := statusDisplay(out, asJSON)
	defer finish()

	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	for {
		if err := show(status); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		file := status.File
		if status, err = client.Status(ctx); errors.Is(err, control.ErrNoServer) {
			return fmt.Errorf("lost the server of %s: it has stopped, or its control socket was removed", file)
		} else if err != nil {
			return unlessInterrupted(ctx, fmt.Errorf("lost the server of %s: %w", file, err))
		}
	}
}

func unlessInterrupted(ctx context.Context, err error) error {
	if ctx.Err() == nil {
		return err
	}
	return nil
}

// statusDisplay returns functions that show a status on out, and that put a
// terminal back as it was.
func statusDisplay(out io.Writer, asJSON bool) (show func(control.Status) error, finish func()) {
	switch {
	case asJSON:
		return func(s control.Status) error { return json.NewEncoder(out).Encode(s) }, func() {}
	case !isTerminal(out) || os.Getenv("TERM") == "dumb":
		return func(s control.Status) error {
			_, err := fmt.Fprintln(out, statusScreen(s, time.Now(), false))
			return err
		}, func() {}
	}
	fmt.Fprint(out, enterScreen) // if this fails, so does show
	return func(s control.Status) error {
		screen := statusScreen(s, time.Now(), wantsColour(out))
		if width, height, err := term.GetSize(int(out.(*os.File).Fd())); err == nil && width > 0 && height > 0 {
			screen = clip(screen, width, height)
		}
		_, err := io.WriteString(out, clearScreen+strings.TrimSuffix(screen, "\n"))
		return err
	}, func() { fmt.Fprint(out, leaveScreen) }
}

// clip returns the first lines of a screen that fit a terminal, in which the
// rest would scroll the health out of sight.
func clip(screen string, width, height int) string {
	var kept strings.Builder
	for line := range strings.Lines(screen) {
		columns := utf8.RuneCountInString(strings.TrimSuffix(line, "\n"))
		if height -= max(1, (columns+width-1)/width); height < 0 {
			break
		}
		kept.WriteString(line)
	}
	return kept.String()
}
