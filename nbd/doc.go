// Package nbd serves disks over the Network Block Device protocol: fixed
// newstyle negotiation, pipelined requests and any number of connections, up
// to a limit, on any [net.Listener], with or without TLS. A disk is a
// [Backend]. [NewServer] serves one, and [NewMultiServer] serves a set of
// [Exports], from which each connection chooses one by name.
//
// # The path of a request
//
// Each connection has one goroutine, its reader, which takes many requests
// from the socket at a time. It serves what the backend can do without
// blocking, and starts a worker goroutine for anything else, so replies can
// overtake each other. Short writes that have arrived together go to the
// backend in one call (group.go).
//
// The job of reading passes to a new goroutine in two cases, and the former
// reader goes on as a worker:
//
//   - The backend holds the reader up after all, and a timer notices (relief.go).
//   - The last request at hand needs a worker. The reader is awake already, so
//     it takes that request itself (lockstep.go). If the client waits for each
//     reply before it sends more, no new reader is started at all.
//
// Replies wait in a queue. Whoever finds nobody sending becomes the sender
// and writes the whole queue: a worker as soon as it has finished, the reader
// when it is about to wait for something.
//
// docs/performance.md gives the measured gain of most of these shortcuts.
//
// # Memory
//
// Payloads live in a fixed allowance that belongs to the connection. Beyond
// it a connection borrows from a pool, but never waits for what others have
// borrowed: every request can be served from the allowance alone, in pieces.
// So a client that stalls blocks only itself.
package nbd
