package store

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/mapping"
)

// ErrNoRoom means that the log or the metadata reserve is full for now.
// [Store.MakeRoom] or a checkpoint cures it.
var ErrNoRoom = mapping.ErrNoRoom

// IsNoSpace reports whether err says that the volume or its host is full.
func IsNoSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG)
}

// damaged returns an ErrDamaged that names the block and what is wrong with it.
func damaged(kind blockKind, at PBN, why string) error {
	return fmt.Errorf("%w: %s at block %d: %s", backing.ErrDamaged, kind, at, why)
}
