package control

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
)

const sizeField = "size_bytes"

// parseSize reads {"size_bytes": N}. It goes by tokens because json.Unmarshal
// would accept null, a repeated field, and a name in another letter case.
func parseSize(body []byte) (int64, error) {
	if len(bytes.TrimSpace(body)) == 0 {
		return 0, errors.New("the body is empty")
	}
	if err := json.Unmarshal(body, new(json.RawMessage)); err != nil {
		return 0, fmt.Errorf("the body is not JSON: %w", err)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	if first, err := decoder.Token(); err != nil || first != json.Delim('{') {
		return 0, errors.New("the body is not a JSON object")
	}
	var value json.RawMessage
	for decoder.More() {
		name, err := decoder.Token()
		switch {
		case err != nil:
			return 0, err
		case name != sizeField:
			return 0, fmt.Errorf("unknown field %.40q", name)
		case value != nil:
			return 0, errors.New(sizeField + " is given twice")
		}
		if err := decoder.Decode(&value); err != nil {
			return 0, err
		}
	}

	size, err := strconv.ParseInt(string(value), 10, 64)
	switch {
	case value == nil:
		return 0, errors.New(sizeField + " is missing")
	case size < 0:
		return 0, errors.New(sizeField + " cannot be negative")
	case errors.Is(err, strconv.ErrRange):
		return 0, errors.New(sizeField + " is too large")
	case err != nil:
		return 0, fmt.Errorf("%s must be a whole number in digits, not %.40s", sizeField, value)
	}
	return size, nil
}
