package main

import (
	"errors"
	"time"
)

// durationFlag is pflag's duration, with an error that says how to write one.
type durationFlag time.Duration

func (d *durationFlag) Set(text string) error {
	parsed, err := time.ParseDuration(text)
	if err != nil {
		return errors.New("not a duration: give a number and ms, s, m or h, as in 90s, 10m or 168h")
	}
	*d = durationFlag(parsed)
	return nil
}

// String returns "0" for zero, which keeps pflag from showing it as a default.
func (d *durationFlag) String() string {
	if *d == 0 {
		return "0"
	}
	return time.Duration(*d).String()
}

func (*durationFlag) Type() string { return "duration" }
