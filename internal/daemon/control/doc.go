// Package control is the control socket of a running server: HTTP with JSON on
// a unix socket. It has the server's side, the client's side, and the rule by
// which both find the socket. docs/control.md describes the routes.
//
// A request that changes disks or snapshots is a [Change]. A command hands it to a
// [Target], which sends it to the server or applies it to the volume itself, so the
// same code runs either way. To add one, define it in changes.go and register it
// in diskroutes.go, and then go on with step 3 below.
//
// Diff, send and receive have bodies of any length. streams.go does their work,
// streamroutes.go and streamclient.go carry them over HTTP, and streamtarget.go
// chooses between the two.
//
// To add any other route:
//
//  1. In api.go, name its path, write its handler as a method of [API], and
//     register that in [API.Handler]. If the handler needs more of the volume,
//     add the method to [Volume]; any other part of the server is a field of API,
//     which internal/daemon/http.go fills in.
//  2. In client.go, give [Client] a method that calls it, for a command in
//     cmd/thinbd to use. A new type of reply joins replyBody in api.go.
//  3. Test it in api_test.go, and describe it in docs/control.md. A new JSON
//     field must be listed in test/testdata/promised.txt.
package control
