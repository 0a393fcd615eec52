// Thinbd-sim replays block traces through thinbd's cache policy and its rivals.
// Run "thinbd-sim --help" for its flags.
package main

import "os"

// main has this file to itself, since packaging/manpages.go takes its place to write man pages.
func main() {
	os.Exit(run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
