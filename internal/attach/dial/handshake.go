package dial

import (
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
)

// The numbers are those of the NBD protocol's doc/proto.md.
const (
	magicGreeting = 0x4e42444d41474943
	magicOption   = 0x49484156454f5054
	magicReply    = 0x3e889045565a9

	flagFixedNewstyle = 1 << 0
	flagNoZeroes      = 1 << 1

	optExportName = 1
	optAbort      = 2
	optStartTLS   = 5
	optGo         = 7
	optStructured = 8
	optSetContext = 10
	optCaller     = 0x7468696e // thinbd's own

	repAck            = 1
	repInfo           = 3
	repContext        = 4
	repError          = 1 << 31
	repErrUnsupported = repError | 1
	repErrTLSRequired = repError | 5
	repErrUnknown     = repError | 6

	infoExport      = 0
	infoDescription = 2
	infoBlockSize   = 3

	exportBytes  = 10  // a size and flags
	paddingBytes = 124 // after them, in the answer to optExportName
	maxReply     = 64 << 10
)

var be = binary.BigEndian

var errMalformed = errors.New("the server's handshake does not follow the NBD protocol")

// handshake never reads ahead, since its connection may be handed to the kernel.
type handshake struct {
	conn   net.Conn
	caller Caller
	sparse bool // see Sparse

	flags      uint16 // those that both sides know
	maxPayload uint32
	allocation *uint32
}

type reply struct {
	kind uint32
	data []byte
}

func (h *handshake) run(name string, config *tls.Config) (Export, error) {
	if err := h.greet(); err != nil {
		return Export{}, err
	}
	if config != nil {
		if err := h.startTLS(config); err != nil {
			return Export{}, err
		}
	}
	if h.flags&flagFixedNewstyle == 0 {
		return h.exportName(name) // such a server hangs up at any other option
	}
	if h.caller != (Caller{}) {
		// Other servers refuse this option, which does no harm.
		if r, err := h.ask(optCaller, h.caller.encode()); err != nil {
			return Export{}, err
		} else if r.kind == repErrTLSRequired {
			return Export{}, ErrTLSRequired
		}
	}
	if h.sparse {
		if err := h.askForAllocation(name); err != nil {
			return Export{}, err
		}
	}
	return h.open(name)
}

// askForAllocation takes a refusal as a no. If its cause matters, open meets it again.
func (h *handshake) askForAllocation(name string) error {
	const context = "base:allocation"
	if r, err := h.ask(optStructured, nil); err != nil || r.kind != repAck {
		return err
	}
	queries := appendString(be.AppendUint32(appendString(nil, name), 1), context)
	var granted *uint32
	r, err := h.ask(optSetContext, queries)
	for ; err == nil && r.kind == repContext; r, err = h.receive(optSetContext) {
		if len(r.data) < 4 || string(r.data[4:]) != context {
			return errMalformed
		}
		granted = new(be.Uint32(r.data))
	}
	if r.kind == repAck {
		h.allocation = granted
	}
	return err
}

func appendString(b []byte, s string) []byte { return append(be.AppendUint32(b, uint32(len(s))), s...) }

func (h *handshake) greet() error {
	// The first word alone, so that another kind of server is soon recognised.
	if magic, err := h.read(8); err != nil {
		return err
	} else if be.Uint64(magic) != magicGreeting {
		return errors.New("that is not an NBD server; check the address")
	}
	greeting, err := h.read(10)
	if err != nil {
		return err
	} else if be.Uint64(greeting) != magicOption {
		return errors.New("the server speaks the oldstyle NBD protocol; set it to newstyle")
	}
	h.flags = be.Uint16(greeting[8:]) & (flagFixedNewstyle | flagNoZeroes)
	_, err = h.conn.Write(be.AppendUint32(nil, uint32(h.flags)))
	return err
}

func (h *handshake) startTLS(config *tls.Config) error {
	if r, err := h.ask(optStartTLS, nil); err != nil {
		return err
	} else if r.kind != repAck {
		return errors.New("the server does not offer TLS; give it a certificate, or connect without TLS")
	}
	secure := tls.Client(h.conn, config)
	h.conn = secure
	return secure.Handshake()
}

func (h *handshake) open(name string) (Export, error) {
	request := appendString(nil, name)
	for _, word := range []uint16{2, infoDescription, infoBlockSize} { // a count, and that many
		request = be.AppendUint16(request, word)
	}
	export := Export{Size: -1}
	r, err := h.ask(optGo, request)
	for ; err == nil && r.kind == repInfo; r, err = h.receive(optGo) {
		if err := h.learn(&export, r.data); err != nil {
			return Export{}, err
		}
	}
	switch {
	case err != nil:
		return Export{}, err
	case r.kind == repAck && export.Size >= 0:
		return export, nil
	case r.kind == repErrUnsupported:
		return h.exportName(name)
	case r.kind == repErrUnknown:
		return Export{}, noExport(name)
	case r.kind == repErrTLSRequired:
		return Export{}, ErrTLSRequired
	case r.kind&repError != 0:
		return Export{}, fmt.Errorf("the server refused the export with error %d, %.200q", r.kind&^repError, r.data)
	}
	return Export{}, errMalformed
}

// learn takes in one NBD_REP_INFO, and passes over kinds that it does not know.
func (h *handshake) learn(e *Export, info []byte) error {
	if len(info) < 2 {
		return errMalformed
	}
	switch data := info[2:]; be.Uint16(info) {
	case infoExport:
		return e.setSizeAndFlags(data)
	case infoDescription:
		e.Description = string(data)
	case infoBlockSize:
		if len(data) != 12 {
			return errMalformed
		}
		e.MinBlock, h.maxPayload = be.Uint32(data), be.Uint32(data[8:])
	}
	return nil
}

func (e *Export) setSizeAndFlags(data []byte) error {
	if len(data) != exportBytes || be.Uint64(data) > math.MaxInt64 {
		return errMalformed
	}
	e.Size, e.Flags = int64(be.Uint64(data)), be.Uint16(data[8:])
	return nil
}

// exportName opens an export in the older way, which has no description.
func (h *handshake) exportName(name string) (export Export, err error) {
	if err := h.send(optExportName, []byte(name)); err != nil {
		return Export{}, err
	}
	length := exportBytes
	if h.flags&flagNoZeroes == 0 {
		length += paddingBytes
	}
	answer, err := h.read(length)
	if errors.Is(err, io.EOF) { // the only way that it has to refuse
		return Export{}, noExport(name)
	} else if err != nil {
		return Export{}, err
	}
	err = export.setSizeAndFlags(answer[:exportBytes])
	return export, err
}

// ask sends an option, and returns the first reply.
func (h *handshake) ask(option uint32, data []byte) (reply, error) {
	if err := h.send(option, data); err != nil {
		return reply{}, err
	}
	return h.receive(option)
}

func (h *handshake) send(option uint32, data []byte) error {
	header := be.AppendUint32(be.AppendUint32(be.AppendUint64(nil, magicOption), option), uint32(len(data)))
	_, err := h.conn.Write(append(header, data...))
	return err
}

func (h *handshake) receive(option uint32) (reply, error) {
	header, err := h.read(20)
	if err != nil {
		return reply{}, err
	}
	length := be.Uint32(header[16:])
	if be.Uint64(header) != magicReply || be.Uint32(header[8:]) != option || length > maxReply {
		return reply{}, errMalformed
	}
	data, err := h.read(int(length))
	return reply{be.Uint32(header[12:]), data}, err
}

func (h *handshake) read(n int) ([]byte, error) {
	p := make([]byte, n)
	_, err := io.ReadFull(h.conn, p)
	return p, err
}

func noExport(name string) error {
	if name == "" {
		return fmt.Errorf("%w as a default one, so name a disk", ErrNoExport)
	}
	return fmt.Errorf("%w as %.200q", ErrNoExport, name)
}
