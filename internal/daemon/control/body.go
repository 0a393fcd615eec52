package control

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

const (
	sizeField   = "size_bytes"
	maxSizeBody = 4096
)

// readBody returns a request's body, or refuses the request.
func readBody(w http.ResponseWriter, r *http.Request, limit int64) (body []byte, ok bool) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, tooLong := errors.AsType[*http.MaxBytesError](err); tooLong {
		refuse(w, http.StatusRequestEntityTooLarge, fmt.Errorf("the body is longer than the limit of %d bytes", limit))
	} else if err != nil {
		refuse(w, http.StatusBadRequest, fmt.Errorf("cannot read the body: %w", err))
	}
	return body, err == nil
}

// readSize returns the size in a request's body, or refuses the request.
func readSize(w http.ResponseWriter, r *http.Request) (size int64, ok bool) {
	body, ok := readBody(w, r, maxSizeBody)
	if !ok {
		return 0, false
	}
	size, err := parseSize(body)
	if err != nil {
		refuse(w, http.StatusBadRequest, fmt.Errorf(`%w; send a body like {"size_bytes": 67108864}`, err))
		return 0, false
	}
	return size, true
}

// parseObject splits a JSON object that may have the known fields. It goes by
// tokens because json.Unmarshal would accept null, a repeated field, and a name in
// another letter case.
func parseObject(body []byte, known ...string) (map[string]json.RawMessage, error) {
	if len(bytes.TrimSpace(body)) == 0 {
		return nil, errors.New("the body is empty")
	}
	if err := json.Unmarshal(body, new(json.RawMessage)); err != nil {
		return nil, fmt.Errorf("the body is not JSON: %w", err)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	if first, err := decoder.Token(); err != nil || first != json.Delim('{') {
		return nil, errors.New("the body is not a JSON object")
	}
	fields := make(map[string]json.RawMessage)
	for decoder.More() {
		token, err := decoder.Token()
		name, _ := token.(string)
		switch {
		case err != nil:
			return nil, err
		case !slices.Contains(known, name):
			return nil, fmt.Errorf("unknown field %.40q; this route takes %s", name, strings.Join(known, ", "))
		case fields[name] != nil:
			return nil, errors.New(name + " is given twice")
		}
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			return nil, err
		}
		fields[name] = value
	}
	return fields, nil
}

// parseChange is strict, so that a mistaken "dry_run" never deletes anything.
func parseChange[C Change[R], R Result](body []byte) (change C, err error) {
	var known []string
	for field := range reflect.TypeFor[C]().Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		known = append(known, name)
	}
	fields, err := parseObject(body, known...)
	if err != nil {
		return change, err
	}
	for name, value := range fields {
		if string(value) == "null" {
			return change, errors.New(name + " cannot be null")
		}
	}
	err = json.Unmarshal(body, &change)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		err = fmt.Errorf("%s cannot take the %.40s that it is given", wrong.Field, wrong.Value)
	}
	return change, err
}

// parseSize reads {"size_bytes": N}.
func parseSize(body []byte) (int64, error) {
	fields, err := parseObject(body, sizeField)
	if err != nil {
		return 0, err
	}
	value := fields[sizeField]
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
