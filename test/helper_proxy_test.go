package test

import (
	"encoding/binary"
	"io"
	"net"
	"sync/atomic"
	"testing"
)

// pinDescription returns the socket of a proxy that gives every client the first
// description that the server gave, and with it the first incarnation.
func pinDescription(t *testing.T, server string) string {
	t.Helper()
	socket := socketPath(t)
	listener, err := net.Listen("unix", socket)
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	var first atomic.Pointer[[]byte]
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer client.Close()
				upstream, err := net.Dial("unix", server)
				if err != nil {
					return
				}
				go func() {
					_, _ = io.Copy(upstream, client) // either side may be killed
					upstream.Close()
				}()
				if copyHandshake(client, upstream, &first) == nil {
					_, _ = io.Copy(client, upstream)
				}
			}()
		}
	}()
	return socket
}

// copyHandshake passes on the server's side of a handshake, up to the end of NBD_OPT_GO.
func copyHandshake(client io.Writer, server io.Reader, first *atomic.Pointer[[]byte]) error {
	const greetingBytes, optGo, repAck, repInfo, infoDescription = 18, 7, 1, 3, 2
	if _, err := io.CopyN(client, server, greetingBytes); err != nil {
		return err
	}
	for {
		var reply struct {
			Magic                uint64
			Option, Kind, Length uint32
		}
		if err := binary.Read(server, binary.BigEndian, &reply); err != nil {
			return err
		}
		data := make([]byte, reply.Length)
		if _, err := io.ReadFull(server, data); err != nil {
			return err
		}
		if reply.Kind == repInfo && binary.BigEndian.Uint16(data) == infoDescription {
			first.CompareAndSwap(nil, new(data))
			data = *first.Load()
		}
		reply.Length = uint32(len(data))
		if err := binary.Write(client, binary.BigEndian, reply); err != nil {
			return err
		}
		if _, err := client.Write(data); err != nil || reply.Option == optGo && reply.Kind == repAck {
			return err
		}
	}
}
