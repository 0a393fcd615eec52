package attach

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/thinbd/thinbd/internal/attach/dial"
	"github.com/thinbd/thinbd/internal/base/identity"
)

// record is what the kernel keeps for a keeper's successors, as the device's
// backend identifier. It cannot change while the device is attached.
type record struct {
	token    dial.Token
	source   string // a digest of Options.Source
	readOnly bool
	disk     identity.Identity // zero if the server is not thinbd
}

const recordFormat = "thinbd-attach token=%x source=%s read-only=%t"

func digest(source string) string {
	sum := sha256.Sum256([]byte(source))
	return hex.EncodeToString(sum[:8])
}

// resumable reports whether the server can say that it has lost nothing.
func (r record) resumable() bool { return r.disk != identity.Identity{} }

func (r record) String() string {
	text := fmt.Sprintf(recordFormat, r.token[:], r.source, r.readOnly)
	if r.resumable() {
		text += "; " + r.disk.String()
	}
	return text
}

// parseRecord reports false for the identifier of any other program.
func parseRecord(text string) (r record, ok bool) {
	own, description, _ := strings.Cut(text, "; ")
	var token []byte
	if _, err := fmt.Sscanf(own, recordFormat, &token, &r.source, &r.readOnly); err != nil {
		return record{}, false
	}
	copy(r.token[:], token)
	r.disk, _ = identity.Parse(description)
	return r, r.String() == text // the kernel wants the very same text back
}
