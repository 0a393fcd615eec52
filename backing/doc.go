// Package backing is what a volume is kept on: a [Device], and the one that is a
// file or a block device. It also has the errors that say why one is refused.
//
// Package volume opens files by itself. A program needs more of this package
// than its errors only to keep a volume on a store of its own, or to wrap a file.
package backing
