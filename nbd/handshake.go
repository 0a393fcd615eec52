package nbd

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/rs/zerolog"
)

var errAborted = errors.New("the client ended the handshake")

// terms are what a handshake has settled.
type terms struct {
	size         uint64 // of the disk, as this client was told
	structured   bool
	allocation   bool // base:allocation is selected
	writeThrough bool // every change is treated as FUA
}

// handshake is the state of a negotiation. It reads from the socket without
// buffering, so it never takes bytes that belong to the next phase.
type handshake struct {
	*conn
	clientFlags uint32
	options     int    // how many came before the current one
	out         []byte // the answer to the current option
	done        bool   // transmission starts once out is sent
	listed      int    // how many names the latest LIST gave

	described *string // the own name of the export that terms.size is of, or nil
	selected  selection
}

// negotiate runs the fixed newstyle handshake, and sets c.terms and c.export.
// It may have set c.export even if it fails.
func (c *conn) negotiate() error {
	h := handshake{conn: c}
	if err := h.greet(); err != nil {
		return err
	}
	for ; h.options < maxOptions+optionsPerName*h.listed; h.options++ {
		if h.listed > 1 {
			// To ask about each of very many exports takes long.
			h.sock.limit(time.Now().Add(handshakeTimeout))
		}
		err := h.nextOption()
		if h.done && h.keeper != nil {
			if err := h.replaceEarlier(); err != nil {
				return err
			}
		}
		if sendErr := h.sendAnswer(); err == nil {
			err = sendErr
		}
		if err != nil || h.done {
			return err
		}
	}
	return fmt.Errorf("no export chosen after %d options", h.options)
}

func (h *handshake) sendAnswer() error {
	if len(h.out) == 0 {
		return nil
	}
	_, err := h.sock.Write(h.out)
	h.out = h.out[:0]
	return err
}

func (h *handshake) greet() error {
	greeting := be.AppendUint64(nil, magicGreeting)
	greeting = be.AppendUint64(greeting, magicOption)
	greeting = be.AppendUint16(greeting, flagFixedNewstyle|flagNoZeroes)
	if _, err := h.sock.Write(greeting); err != nil {
		return err
	}
	var b [4]byte
	if _, err := io.ReadFull(h.sock, b[:]); err != nil {
		return err
	}
	flags := be.Uint32(b[:])
	if flags&^(flagFixedNewstyle|flagNoZeroes) != 0 {
		return fmt.Errorf("unknown client flags %#08x", flags)
	}
	h.clientFlags = flags
	return nil
}

// nextOption reads one option and puts its answer in h.out. An error ends the
// connection.
func (h *handshake) nextOption() error {
	var b [optionHeaderSize]byte
	if _, err := io.ReadFull(h.sock, b[:]); err != nil {
		return err
	}
	if magic := be.Uint64(b[:]); magic != magicOption {
		return fmt.Errorf("bad option magic %#016x", magic)
	}
	opt, length := option(be.Uint32(b[8:])), be.Uint32(b[12:])
	if opt == optExportName && length > maxStringSize {
		return fmt.Errorf("export name of %d bytes is longer than %d", length, maxStringSize)
	}
	data := make([]byte, min(length, maxOptionSize))
	if _, err := io.ReadFull(h.sock, data); err != nil {
		return err
	}
	excess := int64(length) - int64(len(data))
	if _, err := io.CopyN(io.Discard, h.sock, excess); err != nil {
		return err
	}

	if h.isGoNBD(opt, length) {
		var err error
		if data, err = h.readGoNBD(); err != nil {
			return err
		}
	}
	return h.answer(opt, data, excess > 0)
}

// answer acts on an option, of which cut says that data is only the start.
func (h *handshake) answer(opt option, data []byte, cut bool) error {
	needsTLS := h.srv.tls != nil && h.sock.secure == nil
	isMeta := opt == optListMetaContext || opt == optSetMetaContext
	if opt == optSetMetaContext {
		h.selected = selection{} // even if the option fails
	}
	switch {
	case opt == optAbort:
		h.reply(opt, repAck, nil)
		return errAborted
	case opt == optStartTLS && h.srv.tls != nil:
		return h.startTLS(data)
	case needsTLS && opt == optExportName:
		return errTLSRequired
	case needsTLS:
		h.reject(opt, repErrTLSRequired, errTLSRequired)
	case opt == optExportName:
		return h.exportName(string(data))
	case opt == optList:
		return h.list(data)
	case opt == optStructuredReply:
		h.structuredReply(data)
	case opt == optKeeper:
		h.introduceKeeper(data)
	case !isMeta && opt != optInfo && opt != optGo:
		// Not logged: clients probe for features in this way.
		h.reply(opt, repErrUnsup, fmt.Appendf(nil, "option %d is not supported", opt))
	case cut:
		h.reject(opt, repErrTooBig, fmt.Errorf("option is longer than %d bytes", maxOptionSize))
	case isMeta:
		h.metaContext(opt, data)
	default:
		h.info(opt, data)
	}
	return nil
}

func (h *handshake) structuredReply(data []byte) {
	if len(data) > 0 {
		h.reject(optStructuredReply, repErrInvalid, errors.New("STRUCTURED_REPLY takes no data"))
		return
	}
	h.structured = true
	h.reply(optStructuredReply, repAck, nil)
}

func (h *handshake) reply(opt option, kind optionReply, data []byte) {
	h.out = be.AppendUint64(h.out, magicOptionReply)
	h.out = be.AppendUint32(h.out, uint32(opt))
	h.out = be.AppendUint32(h.out, uint32(kind))
	h.out = be.AppendUint32(h.out, uint32(len(data)))
	h.out = append(h.out, data...)
}

func (h *handshake) reject(opt option, kind optionReply, why error) {
	h.srv.clientLog.event(&h.log, zerolog.WarnLevel).Err(why).Uint32("option", uint32(opt)).Msg("option refused")
	h.reply(opt, kind, []byte(why.Error()))
}

// describeExport opens the named export, and returns its size and transmission
// flags, as EXPORT_NAME and INFO_EXPORT both send them. If the export is to be
// chosen, it opens the selected bitmaps too.
func (h *handshake) describeExport(name string, toChoose bool) (*export, []byte, error) {
	e, err := h.openExport(name)
	if err != nil {
		return nil, nil, err
	}
	if toChoose {
		if err := h.openSelected(e); err != nil {
			h.closeExport(e)
			return nil, nil, err
		}
	}
	size, err := e.size()
	if err != nil {
		h.closeExport(e)
		return nil, nil, h.unavailable(name, fmt.Errorf("get its size: %w", err))
	}
	// INFO and a GO after it must agree, so growth between them does not show. But
	// the export was closed meanwhile, and may have become smaller.
	if !e.is(h.described) || uint64(size) < h.size {
		h.size, h.described = uint64(size), new(e.name)
	}
	return e, be.AppendUint16(be.AppendUint64(nil, h.size), e.transmissionFlags()), nil
}

func (h *handshake) exportName(name string) error {
	e, description, err := h.describeExport(name, true)
	if err != nil {
		return err
	}
	h.out = append(h.out, description...)
	if h.clientFlags&flagNoZeroes == 0 {
		h.out = append(h.out, make([]byte, exportNamePadding)...)
	}
	h.choose(e)
	return nil
}

// choose ends the handshake, and leaves e open for the connection.
func (h *handshake) choose(e *export) {
	h.export, h.done = e, true
	h.allocation = e.is(h.selected.export) && h.selected.allocation && e.extenter != nil
}

func (h *handshake) list(data []byte) error {
	if len(data) > 0 {
		h.reject(optList, repErrInvalid, errors.New("LIST takes no data"))
		return nil
	}
	names := h.srv.exports.Names()
	h.listed = len(names)
	var entry []byte
	for _, name := range names {
		entry = append(be.AppendUint32(entry[:0], uint32(len(name))), name...)
		h.reply(optList, repServer, entry)
		if len(h.out) >= listBatch {
			if err := h.sendAnswer(); err != nil {
				return err
			}
		}
	}
	h.reply(optList, repAck, nil)
	return nil
}

// info answers INFO and GO. Block sizes are sent unasked: they are the
// protocol's defaults, so they bind no client to anything new.
func (h *handshake) info(opt option, data []byte) {
	name, wanted, err := parseInfo(data)
	if err != nil {
		h.reject(opt, repErrInvalid, err)
		return
	}
	e, description, err := h.describeExport(name, opt == optGo)
	if err != nil {
		h.reject(opt, repErrUnknown, err)
		return
	}
	h.reply(opt, repInfo, append(be.AppendUint16(nil, infoExport), description...))
	if slices.Contains(wanted, infoDescription) && e.description != "" && len(e.description) <= maxStringSize {
		h.reply(opt, repInfo, append(be.AppendUint16(nil, infoDescription), e.description...))
	}
	if slices.Contains(wanted, infoName) {
		h.reply(opt, repInfo, append(be.AppendUint16(nil, infoName), e.name...))
	}
	sizes := be.AppendUint16(nil, infoBlockSize)
	for _, size := range []uint32{1, blockSize, maxPayload} {
		sizes = be.AppendUint32(sizes, size)
	}
	h.reply(opt, repInfo, sizes)
	h.reply(opt, repAck, nil)
	if opt == optGo {
		h.choose(e)
	} else {
		h.closeExport(e)
	}
}

// parseInfo decodes the data of INFO or GO: a name with its 32-bit length,
// then 16-bit information requests with their 16-bit count.
func parseInfo(data []byte) (name string, wanted []uint16, err error) {
	name, data, err = cutString(data, "export name")
	if err != nil {
		return "", nil, err
	}
	if len(data) < 2 {
		return "", nil, errors.New("the count of information requests is missing")
	}
	count, requests := int(be.Uint16(data)), data[2:]
	if len(requests) != 2*count {
		return "", nil, fmt.Errorf("%d information requests declared in %d bytes", count, len(requests))
	}
	for i := range count {
		wanted = append(wanted, be.Uint16(requests[2*i:]))
	}
	return name, wanted, nil
}

// cutString takes a string with its 32-bit length from the front of data.
func cutString(data []byte, what string) (s string, rest []byte, err error) {
	if len(data) < 4 {
		return "", nil, fmt.Errorf("%s is missing", what)
	}
	n, data := int64(be.Uint32(data)), data[4:]
	switch {
	case n > int64(len(data)):
		return "", nil, fmt.Errorf("%s of %d bytes does not fit its option", what, n)
	case n > maxStringSize:
		return "", nil, fmt.Errorf("%s of %d bytes is longer than %d", what, n, maxStringSize)
	}
	return string(data[:n]), data[n:], nil
}
