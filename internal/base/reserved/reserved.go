// Package reserved provides arrays that grow and shrink in place.
//
// An array reserves address space for its limit when it is made, and takes
// memory only for the elements that are touched. Elements start out zero and
// never move, so the array may grow while other goroutines use it. They must
// hold no pointers, because the garbage collector does not see them.
//
// The race detector does not see mapped memory either, so under the race build
// tag the arrays are made of chunks of Go heap.
package reserved
