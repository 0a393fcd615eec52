package nbd

import (
	"errors"
	"syscall"
)

// refusal is the reason why a request is not valid.
type refusal struct {
	status status
	reason string
}

func (r *refusal) Error() string { return r.reason }

var (
	errUnknownCommand = &refusal{statusInvalid, "unknown command"}
	errUnknownFlag    = &refusal{statusInvalid, "flag is unknown or does not apply to the command"}
	errReadOnly       = &refusal{statusPerm, "the export is read-only"}
	errNoTrim         = &refusal{statusInvalid, "the export does not offer TRIM"}
	errNoContext      = &refusal{statusInvalid, "no metadata context was negotiated"}
	errNoRange        = &refusal{statusInvalid, "an empty range has no status"}
	errSlowZero       = &refusal{statusNotSupported, "zeroing would be no faster than writing"}
	errTooLong        = &refusal{statusInvalid, "payload is longer than 32 MiB"}
	errPastEnd        = &refusal{statusInvalid, "range reaches past the end of the disk"}
	errWritePastEnd   = &refusal{statusNoSpace, "write reaches past the end of the disk"}
)

// validate returns the refusal of a request under these terms, or nil.
func (e *export) validate(h header, t terms) error {
	allowed := cmdFlagFUA
	switch h.cmd {
	case cmdRead, cmdWrite, cmdFlush, cmdTrim:
	case cmdWriteZeroes:
		allowed |= cmdFlagNoHole | cmdFlagFastZero
	case cmdBlockStatus:
		allowed |= cmdFlagReqOne
	default:
		return errUnknownCommand
	}
	pastEnd := h.offset > t.size || uint64(h.length) > t.size-h.offset
	switch {
	case h.flags&^allowed != 0:
		return errUnknownFlag
	case h.cmd == cmdFlush:
		return nil
	case h.cmd.modifies() && e.readOnly:
		return errReadOnly
	case h.cmd == cmdTrim && e.trimmer == nil:
		return errNoTrim
	case pastEnd && (h.cmd == cmdWrite || h.cmd == cmdWriteZeroes):
		return errWritePastEnd
	case pastEnd:
		return errPastEnd
	case h.length > maxPayload && (h.cmd == cmdRead || h.cmd == cmdWrite):
		return errTooLong
	case h.cmd == cmdBlockStatus && e.contexts(t) == 0:
		return errNoContext
	case h.cmd == cmdBlockStatus && h.length == 0:
		return errNoRange
	case h.flags&cmdFlagFastZero != 0 && (h.flags&cmdFlagNoHole != 0 || e.zeroer == nil):
		return errSlowZero
	}
	return nil
}

// statusOf maps a refusal or a backend's error to what the client is told.
func statusOf(err error) status {
	if err == nil {
		return statusOK
	}
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.status
	}
	switch {
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT), errors.Is(err, syscall.EFBIG):
		return statusNoSpace
	case errors.Is(err, syscall.EROFS):
		return statusPerm
	}
	return statusIO
}
