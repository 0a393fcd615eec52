package control

import (
	"errors"
	"math/rand/v2"
	"net"
	"syscall"
	"time"
)

const turnPoll = 50 * time.Millisecond // each pause is a random part of it

// TakeTurn waits until no other command has its turn on a volume. A command opens a
// volume first to read and then to write, and without turns, the readers among many
// commands would keep every writer out.
//
// A turn is an abstract socket's name, which needs no file and ends with its process.
// It guards nothing: the volume's own lock does. So if it cannot be had, or not by
// the deadline, the command goes ahead without it.
func TakeTurn(file string, deadline time.Time) (end func()) {
	id := Identify(file)
	for ; id != "" && time.Now().Before(deadline); time.Sleep(rand.N(turnPoll)) {
		turn, err := net.ListenPacket("unixgram", "@thinbd turn on "+string(id))
		if err == nil {
			return func() { _ = turn.Close() } // it has nothing to lose
		}
		if !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	return func() {}
}
