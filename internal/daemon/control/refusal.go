package control

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"syscall"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/volume"
)

// Reason says why a request about disks was refused. Programs rely on its values.
type Reason string

// The values of Reason.
const (
	BadRequest   Reason = "bad_request"
	BadName      Reason = "bad_name"
	BadSize      Reason = "bad_size"
	BadStream    Reason = "bad_stream"
	Unrelated    Reason = "unrelated"
	Diverged     Reason = "diverged"
	NotFound     Reason = "not_found"
	Exists       Reason = "exists"
	Attached     Reason = "attached"
	HasSnapshots Reason = "has_snapshots"
	TooMany      Reason = "too_many"
	ReadOnly     Reason = "read_only"
	Full         Reason = "no_space"
	Stopping     Reason = "stopping"
)

// Refusal is the error of a request about disks. It is the same whether a server
// or the command itself has carried the request out.
type Refusal struct {
	Reason  Reason // empty for a failure of the volume
	Message string // the thing, the cause and the remedy
}

func (r *Refusal) Error() string { return r.Message }

// Refused reports whether err is a refusal for that reason.
func Refused(err error, reason Reason) bool {
	r, ok := errors.AsType[*Refusal](err)
	return ok && r.Reason == reason
}

// remedies has the errors of package volume that are the caller's to mend.
var remedies = []struct {
	err    error
	reason Reason
	remedy string // empty if the error itself says what is allowed
}{
	{volume.ErrName, BadName, ""},
	{volume.ErrDiskSize, BadSize, ""},
	{volume.ErrStream, BadStream, "nothing was changed, so it is safe to try again"},
	{volume.ErrUnrelated, Unrelated, "`thinbd list` shows what each comes from"},
	{volume.ErrDiverged, Diverged, "roll the disk back to a snapshot that both sides have and send since that, or receive a full stream as a new disk"},
	{volume.ErrNotFound, NotFound, "`thinbd list` shows the names"},
	{volume.ErrExists, Exists, "choose another name, or delete that one first"},
	{volume.ErrAttached, Attached, "disconnect its clients first"},
	{volume.ErrHasSnapshots, HasSnapshots, "name them too, or add --with-snapshots"},
	{volume.ErrTooMany, TooMany, "delete some disks or snapshots first"},
	{syscall.ENOSPC, Full, "delete a disk or snapshot, free space on the host, or raise the capacity with `thinbd capacity`"},
	{syscall.EDQUOT, Full, "delete a disk or snapshot, or raise the quota on the host"},
}

// advised is an error that knows a better remedy than the one for its kind.
type advised interface {
	error
	Remedy() string
}

// asRefusal gives an error its reason and its remedy.
func asRefusal(err error) *Refusal {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return r
	}
	switch {
	case errors.Is(err, backing.ErrFailed): // whatever made it fail, no remedy here applies
		return &Refusal{Message: err.Error()}
	case errors.Is(err, syscall.EROFS):
		return &Refusal{ReadOnly, errReadOnly.Error()}
	case errors.Is(err, context.Canceled):
		return &Refusal{Stopping, "the server is stopping; try again"}
	}
	own, hasOwn := errors.AsType[advised](err)
	for _, r := range remedies {
		switch {
		case !errors.Is(err, r.err):
		case hasOwn:
			return &Refusal{r.reason, fmt.Sprintf("%v; %s", err, own.Remedy())}
		case r.remedy == "":
			return &Refusal{r.reason, err.Error()}
		default:
			return &Refusal{r.reason, fmt.Sprintf("%v; %s", err, r.remedy)}
		}
	}
	return &Refusal{Message: err.Error()}
}

func (r Reason) httpStatus() int {
	switch r {
	case BadRequest, BadName, BadSize, BadStream:
		return http.StatusBadRequest
	case NotFound:
		return http.StatusNotFound
	case Exists, Attached, HasSnapshots, TooMany, ReadOnly, Unrelated, Diverged:
		return http.StatusConflict
	case Full:
		return http.StatusInsufficientStorage
	case Stopping:
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}
