// Package dial is the client's side of the NBD handshake. It reads NBD URIs,
// connects over TCP or a unix socket, with or without TLS, and returns a
// connection that is ready for requests. Their replies are simple, unless the
// connection is from [Sparse].
package dial

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
)

// Refusals that a caller may want to tell apart.
var (
	ErrNoExport    = errors.New("the server has no such export")
	ErrTLSRequired = errors.New("the server requires TLS")
)

// FlagReadOnly is the bit of Export.Flags that says that writes are refused.
const FlagReadOnly = 1 << 1

// Export is what a server says of an export.
type Export struct {
	Size        int64
	Flags       uint16 // the protocol's transmission flags
	MinBlock    uint32 // 0 if the server did not say
	Description string
}

// Conn is a connection whose handshake is done. With TLS, Conn is a *tls.Conn.
type Conn struct {
	net.Conn
	Export Export
	// MaxPayload is the longest read or write, or 0 if the server did not say.
	MaxPayload uint32
	// Allocation is nil unless the connection is from Sparse, and the server
	// answers NBD_CMD_BLOCK_STATUS. It is then the ID of base:allocation.
	Allocation *uint32
}

// Token is the same for all connections that one client makes in turn. A thinbd
// server ends the older ones before it serves a new one, so that a delayed
// write cannot land after a later one.
type Token [16]byte

// Caller is how a client introduces itself. The zero value does not.
type Caller struct {
	Token Token
	Label string // for the server's status
}

const maxLabel = 128

func (c Caller) encode() []byte {
	label := strings.ToValidUTF8(c.Label[:min(len(c.Label), maxLabel)], "")
	return append(c.Token[:], label...)
}

// Dial connects to the target. It waits for a silent server until ctx ends, since
// systemd accepts connections for a server that has yet to start.
func Dial(ctx context.Context, target Target, caller Caller) (*Conn, error) {
	return connect(ctx, target, handshake{caller: caller})
}

// Sparse is Dial for a client that wants to know where the holes are. It asks
// for structured replies, and for the meta context base:allocation. The server may
// grant neither, so the client must read both kinds of reply.
func Sparse(ctx context.Context, target Target) (*Conn, error) {
	return connect(ctx, target, handshake{sparse: true})
}

func connect(ctx context.Context, target Target, h handshake) (*Conn, error) {
	if len(target.Export) > maxName {
		return nil, fmt.Errorf("the export's name is longer than %d bytes", maxName)
	}
	var config *tls.Config
	if target.TLS.Required {
		var err error
		if config, err = target.tlsConfig(); err != nil {
			return nil, err
		}
	}
	raw, err := new(net.Dialer).DialContext(ctx, target.Network, target.Address)
	if err != nil {
		return nil, err
	}
	keep := context.AfterFunc(ctx, func() { raw.Close() })
	h.conn = raw
	export, err := h.run(target.Export, config)
	switch {
	case !keep():
		err = fmt.Errorf("the server did not finish the handshake: %w", ctx.Err())
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		err = errors.New("the server closed the connection during the handshake")
	}
	if err != nil {
		raw.Close()
		return nil, err
	}
	return &Conn{Conn: h.conn, Export: export, MaxPayload: h.maxPayload, Allocation: h.allocation}, nil
}

// Greets reports whether an NBD server answers at the address before ctx ends.
func Greets(ctx context.Context, network, address string) bool {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return false
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	h := handshake{conn: conn}
	if h.greet() != nil {
		return false
	}
	_, _ = h.ask(optAbort, nil) // a courtesy, which a server need not answer
	return true
}
