package store

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/thinbd/thinbd/backing"
)

// ErrNoRoom means that the log or the metadata reserve is full for now.
// [Store.MakeRoom] or a checkpoint cures it.
var ErrNoRoom = errors.New("no room for a map change before the next checkpoint")

// IsNoSpace reports whether err says that the backing store is full.
func IsNoSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG)
}

// DamagedPage returns an ErrDamaged that names a map page and what is wrong with it.
func DamagedPage(at PBN, why string) error { return damaged(kindPage, at, why) }

// damaged returns an ErrDamaged that names the block and what is wrong with it.
func damaged(kind blockKind, at PBN, why string) error {
	return fmt.Errorf("%w: %s at block %d: %s", backing.ErrDamaged, kind, at, why)
}
