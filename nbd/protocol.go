package nbd

import (
	"encoding/binary"
	"strconv"
)

// Apart from optKeeper's, the numbers in this file are those of doc/proto.md in
// https://github.com/NetworkBlockDevice/nbd.

var be = binary.BigEndian

const (
	magicGreeting    uint64 = 0x4e42444d41474943 // "NBDMAGIC"
	magicOption      uint64 = 0x49484156454f5054 // "IHAVEOPT"
	magicOptionReply uint64 = 0x3e889045565a9
	magicRequest     uint32 = 0x25609513
	magicSimpleReply uint32 = 0x67446698
	magicChunk       uint32 = 0x668e33ef
)

const (
	optionHeaderSize  = 16
	exportNamePadding = 124
	requestHeaderSize = 28
	replyHeaderSize   = 16
	chunkHeaderSize   = 20
	descriptorSize    = 8
	tokenSize         = 16
)

// Handshake flags. The client's have the same values as the server's.
const (
	flagFixedNewstyle = 1 << 0
	flagNoZeroes      = 1 << 1
)

// Transmission flags.
const (
	flagHasFlags        uint16 = 1 << 0
	flagReadOnly        uint16 = 1 << 1
	flagSendFlush       uint16 = 1 << 2
	flagSendFUA         uint16 = 1 << 3
	flagSendTrim        uint16 = 1 << 5
	flagSendWriteZeroes uint16 = 1 << 6
	flagCanMultiConn    uint16 = 1 << 8
	flagSendFastZero    uint16 = 1 << 11
)

type option uint32

const (
	optExportName      option = 1
	optAbort           option = 2
	optList            option = 3
	optStartTLS        option = 5
	optInfo            option = 6
	optGo              option = 7
	optStructuredReply option = 8
	optListMetaContext option = 9
	optSetMetaContext  option = 10

	// optKeeper is our own, and spells "thin". Its data is a token and a label.
	optKeeper option = 0x7468696e
)

type optionReply uint32

const (
	repAck            optionReply = 1
	repServer         optionReply = 2
	repInfo           optionReply = 3
	repMetaContext    optionReply = 4
	repErrUnsup       optionReply = 1<<31 + 1
	repErrInvalid     optionReply = 1<<31 + 3
	repErrTLSRequired optionReply = 1<<31 + 5
	repErrUnknown     optionReply = 1<<31 + 6
	repErrTooBig      optionReply = 1<<31 + 9
)

const (
	infoExport      uint16 = 0
	infoName        uint16 = 1
	infoDescription uint16 = 2
	infoBlockSize   uint16 = 3
)

type command uint16

const (
	cmdRead        command = 0
	cmdWrite       command = 1
	cmdDisc        command = 2
	cmdFlush       command = 3
	cmdTrim        command = 4
	cmdWriteZeroes command = 6
	cmdBlockStatus command = 7
)

func (c command) String() string {
	switch c {
	case cmdRead:
		return "READ"
	case cmdWrite:
		return "WRITE"
	case cmdDisc:
		return "DISC"
	case cmdFlush:
		return "FLUSH"
	case cmdTrim:
		return "TRIM"
	case cmdWriteZeroes:
		return "WRITE_ZEROES"
	case cmdBlockStatus:
		return "BLOCK_STATUS"
	}
	return strconv.Itoa(int(c))
}

// modifies reports whether the command changes the disk's content.
func (c command) modifies() bool {
	return c == cmdWrite || c == cmdTrim || c == cmdWriteZeroes
}

const (
	cmdFlagFUA      uint16 = 1 << 0
	cmdFlagNoHole   uint16 = 1 << 1
	cmdFlagReqOne   uint16 = 1 << 3
	cmdFlagFastZero uint16 = 1 << 4
)

// chunkType is the type of one chunk of a structured reply.
type chunkType uint16

const (
	chunkNone        chunkType = 0
	chunkData        chunkType = 1
	chunkHole        chunkType = 2
	chunkBlockStatus chunkType = 5
	chunkError       chunkType = 1<<15 + 1
)

const chunkFlagDone uint16 = 1 << 0

// The base:allocation context. Its ID is the server's choice.
const (
	allocationContext        = "base:allocation"
	allocationID      uint32 = 1

	stateHole uint32 = 1 << 0
	stateZero uint32 = 1 << 1
)

// QEMU's contexts for dirty bitmaps, whose IDs count up in the order of selection.
const (
	bitmapPrefix         = "qemu:dirty-bitmap:"
	firstBitmapID uint32 = 2

	stateDirty uint32 = 1 << 0
)

// status is the error field of a reply.
type status uint32

const (
	statusOK           status = 0
	statusPerm         status = 1
	statusIO           status = 5
	statusInvalid      status = 22
	statusNoSpace      status = 28
	statusNotSupported status = 95
)

func (s status) String() string {
	switch s {
	case statusOK:
		return "OK"
	case statusPerm:
		return "EPERM"
	case statusIO:
		return "EIO"
	case statusInvalid:
		return "EINVAL"
	case statusNoSpace:
		return "ENOSPC"
	case statusNotSupported:
		return "ENOTSUP"
	}
	return strconv.Itoa(int(s))
}
