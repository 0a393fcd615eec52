// Package attach connects the Linux kernel's nbd devices to NBD servers, and
// keeps them connected while a server restarts.
//
// The kernel sends requests over a socket on which this package has done the
// handshake. When that socket dies, the kernel holds the requests, and a process
// called the keeper gives it another. The keeper does so only if the server
// has the same disk with no answered write lost. Otherwise it disconnects the
// device, which fails its I/O.
//
// Three things outlast or stand beside a keeper:
//
//   - The record, which the kernel stores with the device, has what a later keeper
//     needs to adopt it.
//   - The claim, which ends with the processes that hold it, says that the device
//     has a keeper.
//   - The sentry, a child process, waits for the keeper to die. It then turns on the
//     driver's own timeout, without which a request in flight would wait for ever.
//
// Start at [Attach] and [Keeper.Run]. handle.go says what the driver does with
// each command.
package attach
