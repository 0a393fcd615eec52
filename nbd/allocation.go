package nbd

import (
	"errors"
	"fmt"
)

// metaContext answers LIST_META_CONTEXT and SET_META_CONTEXT. The one context
// is base:allocation, and it is selected only for the export that is named.
func (h *handshake) metaContext(opt option, data []byte) {
	name, queries, err := parseMetaContext(data)
	switch {
	case err != nil:
		h.reject(opt, repErrInvalid, err)
		return
	case opt == optSetMetaContext && !h.structured:
		h.reject(opt, repErrInvalid, errors.New("STRUCTURED_REPLY must come first"))
		return
	}
	e, err := h.openExport(name)
	if err != nil {
		h.reject(opt, repErrUnknown, err)
		return
	}
	defer h.closeExport(e)
	listing := opt == optListMetaContext
	matched := listing && len(queries) == 0
	for _, q := range queries {
		matched = matched || q == allocationContext || listing && q == "base:"
	}
	if matched && e.extenter != nil {
		var id uint32
		if !listing {
			id, h.allocationFor = allocationID, new(e.name)
		}
		h.reply(opt, repMetaContext, append(be.AppendUint32(nil, id), allocationContext...))
	}
	h.reply(opt, repAck, nil)
}

// parseMetaContext decodes a name, then queries with their 32-bit count.
func parseMetaContext(data []byte) (name string, queries []string, err error) {
	if name, data, err = cutString(data, "export name"); err != nil {
		return "", nil, err
	}
	if len(data) < 4 {
		return "", nil, errors.New("the count of queries is missing")
	}
	count, data := be.Uint32(data), data[4:]
	for range count {
		var q string
		if q, data, err = cutString(data, "query"); err != nil {
			return "", nil, err
		}
		queries = append(queries, q)
	}
	if len(data) > 0 {
		return "", nil, fmt.Errorf("%d bytes follow the last query", len(data))
	}
	return name, queries, nil
}

// descriptorLimit returns how many extents may answer a BLOCK_STATUS request.
func descriptorLimit(h header) int {
	if h.flags&cmdFlagReqOne != 0 {
		return 1
	}
	return maxDescriptors
}

// describeExtents returns a range's descriptors, in buf and as many as fit. A
// failure after the first just ends the list: the client asks again from there,
// and so gets the error for exactly the part that has it.
func (e *export) describeExtents(buf []byte, off, length int64) ([]byte, error) {
	out := buf[:0]
	for length > 0 && len(out) < len(buf) {
		n, allocated, err := e.extenter.Extent(off, length)
		if err == nil && (n <= 0 || n > length) {
			err = fmt.Errorf("backend reports an extent of %d bytes in a range of %d", n, length)
		}
		if err != nil {
			if len(out) == 0 {
				return out, err
			}
			break
		}
		var state uint32
		if !allocated {
			state = stateHole | stateZero
		}
		out = be.AppendUint32(be.AppendUint32(out, uint32(n)), state)
		off, length = off+n, length-n
	}
	return out, nil
}
