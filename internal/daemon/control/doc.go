// Package control is the control socket of a running server: HTTP with JSON on
// a unix socket. It has the server's side, the client's side, and the rule by
// which both find the socket. docs/control.md describes the routes.
package control
