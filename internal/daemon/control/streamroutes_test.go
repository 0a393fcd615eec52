package control

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/rs/zerolog"
)

func listenFor(t *testing.T, h http.Handler) *Client {
	t.Helper()
	path := filepath.Join(t.TempDir(), "s")
	l, err := net.Listen("unix", path)
	must(t, err)
	t.Cleanup(Serve(l, h, zerolog.Nop()))
	return NewClient(path)
}

// plainClient reaches c's socket as another Go program would.
func plainClient(c *Client) *http.Client {
	return &http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", c.path) }}}
}

// Such a client reports a failed write if that comes before it has read the reply.
func TestARefusalReachesAClientThatIsStillSending(t *testing.T) {
	h, v := newDisksAPI(t)
	var whole bytes.Buffer
	must(t, v.Send(t.Context(), &whole, "default", ""))
	client := plainClient(listenFor(t, h))
	for range 50 {
		response, err := client.Post("http://thinbd"+receiveRoute+"?disk=default", "", io.MultiReader(bytes.NewReader(whole.Bytes()), rand.Reader))
		must(t, err)
		text, err := io.ReadAll(response.Body)
		if must(t, errors.Join(err, response.Body.Close())); response.StatusCode != http.StatusConflict || !bytes.Contains(text, []byte("already exists")) {
			t.Fatalf("got %s: %s", response.Status, text)
		}
	}
}

func TestAFailureInMidStreamReachesEveryClient(t *testing.T) {
	c := listenFor(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answerAtLength(w, r, "text/plain", func(out io.Writer) error {
			_, err := io.WriteString(out, `[{"length_bytes": 1},`)
			return errors.Join(err, errors.New("the map\nis damaged"))
		})
	}))
	for _, err := range []error{
		Served(c).Send(t.Context(), io.Discard, "a@b", ""),
		Served(c).Diff(t.Context(), "a@b", "a", func(Difference) error { return nil }),
	} {
		if err == nil || err.Error() != "the map\nis damaged" {
			t.Errorf("got %v", err)
		}
	}

	response, err := plainClient(c).Get("http://thinbd/")
	must(t, err)
	defer response.Body.Close()
	if _, err := io.ReadAll(response.Body); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a client that reads no trailers got %v", err)
	}
}

func TestAReceiveReturnsTheErrorOfItsSource(t *testing.T) {
	h, v := newDisksAPI(t)
	var whole bytes.Buffer
	must(t, v.Send(t.Context(), &whole, "default", ""))
	broken := errors.New("the image is unreadable")
	for _, target := range []Target{Served(listenFor(t, h)), Opened(v, func() {})} {
		_, err := target.Receive(t.Context(), io.MultiReader(bytes.NewReader(whole.Bytes()), iotest.ErrReader(broken)), "copy")
		if !errors.Is(err, broken) || len(v.Names()) != 1 {
			t.Errorf("got %v, and the names %q", err, v.Names())
		}
	}
}

func TestAQueryIsStrict(t *testing.T) {
	h, _ := newDisksAPI(t)
	for query, want := range map[string]string{
		"":                    "name is missing",
		"name=default&snice=": "unknown parameter",
		"name=a&name=b":       "given twice",
		"name=%zz":            "cannot read the query",
	} {
		if code, message := ask(t, h, http.MethodGet, sendRoute+"?"+query, ""); code != http.StatusBadRequest || !strings.Contains(message, want) {
			t.Errorf("%q: %d %s", query, code, message)
		}
	}
}
