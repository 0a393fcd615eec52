package nbd

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// selection is what SET_META_CONTEXT has chosen. It holds nothing open, so a
// client that stops there keeps nothing from being deleted.
type selection struct {
	export     *string // the own name of the only export for which it holds, or nil
	allocation bool
	bitmaps    []string // in the order of their IDs
}

// metaContext answers LIST_META_CONTEXT and SET_META_CONTEXT.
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

	found, err := h.match(e, queries)
	switch {
	case err != nil:
		h.reject(opt, repErrUnknown, err)
		return
	case opt == optListMetaContext:
		h.matchWildcards(e, queries, &found)
	case len(found.bitmaps) > maxBitmaps:
		h.reject(opt, repErrTooBig, fmt.Errorf("at most %d dirty bitmaps can be selected", maxBitmaps))
		return
	default:
		h.selected = found
	}
	announce := func(id uint32, context string) {
		if opt == optListMetaContext {
			id = 0
		}
		h.reply(opt, repMetaContext, append(be.AppendUint32(nil, id), context...))
	}
	if found.allocation {
		announce(allocationID, allocationContext)
	}
	for i, name := range found.bitmaps {
		announce(firstBitmapID+uint32(i), bitmapPrefix+name)
	}
	h.reply(opt, repAck, nil)
}

// match returns those contexts of e that the queries name in full.
func (h *handshake) match(e *export, queries []string) (selection, error) {
	found := selection{export: new(e.name), allocation: e.extenter != nil && slices.Contains(queries, allocationContext)}
	for _, q := range queries {
		name, isBitmap := strings.CutPrefix(q, bitmapPrefix)
		if !isBitmap || slices.Contains(found.bitmaps, name) {
			continue
		}
		if exists, err := h.openBitmap(e, name); err != nil {
			return selection{}, err
		} else if exists {
			found.bitmaps = append(found.bitmaps, name)
		}
	}
	return found, nil
}

// matchWildcards adds what a list has beyond the contexts that are named in full.
func (h *handshake) matchWildcards(e *export, queries []string, found *selection) {
	all := len(queries) == 0
	if e.extenter != nil && (all || slices.Contains(queries, "base:")) {
		found.allocation = true
	}
	switch {
	case e.bitmapper == nil:
	case all && h.listed > manyExports:
		// The protocol lets the wildcard itself stand for the names.
		found.bitmaps = []string{""}
	case all || slices.Contains(queries, "qemu:") || slices.Contains(queries, bitmapPrefix):
		named := found.bitmaps
		for _, name := range e.bitmapper.Bitmaps() {
			if !slices.Contains(named, name) {
				found.bitmaps = append(found.bitmaps, name)
			}
		}
	}
}

// openSelected opens the selected bitmaps if e is their export. Its error is fit for the client to see.
func (h *handshake) openSelected(e *export) error {
	if !e.is(h.selected.export) {
		return nil
	}
	for _, name := range h.selected.bitmaps {
		if exists, err := h.openBitmap(e, name); err != nil {
			return err
		} else if !exists {
			return fmt.Errorf("the dirty bitmap %.300q has gone since it was selected", name)
		}
	}
	return nil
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
