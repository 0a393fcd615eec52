package test

import (
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// pki is a folder of keys and certificates.
type pki string

// newPKI runs the commands that the manual gives.
func newPKI(t *testing.T) pki {
	t.Helper()
	needTools(t, "openssl")
	commands := regexp.MustCompile("(?s)```sh\n(mkdir -m 700 pki.*?)```").FindStringSubmatch(readFile(t, "../docs/protocol.md"))
	if commands == nil {
		t.Fatal("the manual does not say how to make certificates")
	}
	dir := t.TempDir()
	run(t, "sh", "-ec", "cd \"$0\"\n"+commands[1], dir)
	return pki(filepath.Join(dir, "pki"))
}

func (p pki) file(name string) string { return filepath.Join(string(p), name+".pem") }

func (p pki) serverFlags() []string {
	return []string{"--tls-cert", p.file("server-cert"), "--tls-key", p.file("server-key")}
}

// anonymous returns a folder from which a client can only check the server.
func (p pki) anonymous(t *testing.T) pki {
	t.Helper()
	other := pki(t.TempDir())
	must(t, os.Link(p.file("ca-cert"), other.file("ca-cert")))
	return other
}

func (p pki) uri(s *server) string { return s.uri + "?tls-certificates=" + string(p) }

func (p pki) qemu(t *testing.T, s *server) []string {
	t.Helper()
	u, err := url.Parse(s.uri)
	must(t, err)
	return []string{
		"driver=nbd,tls-creds=tls,host=" + u.Hostname() + ",port=" + u.Port(),
		"--object", "tls-creds-x509,id=tls,endpoint=client,dir=" + string(p),
	}
}

func TestSparseImageStaysSparseOverTLS(t *testing.T) {
	p := newPKI(t)
	check := func(client pki, more ...string) func(*testing.T) {
		return func(t *testing.T) {
			carrySparseImage(t, func(t *testing.T, flags ...string) (*server, string, []string) {
				s := serveTCP(t, newPath(t), append(append(flags, p.serverFlags()...), more...)...)
				return s, client.uri(s), client.qemu(t, s)
			})
		}
	}
	t.Run("anonymous", check(p.anonymous(t)))
	t.Run("client certificate", check(p, "--tls-ca", p.file("ca-cert")))
}

func TestTLSKeepsStrangersOut(t *testing.T) {
	p, foreign := newPKI(t), newPKI(t)
	must(t, os.Remove(foreign.file("ca-cert")))
	must(t, os.Link(p.file("ca-cert"), foreign.file("ca-cert")))
	s := serveTCP(t, newPath(t), append(p.serverFlags(), "--tls-ca", p.file("ca-cert"), "--size", "1M")...)
	if !strings.HasPrefix(s.uri, "nbds://") || !strings.Contains(s.printed("Or"), "-enable-tls") {
		t.Errorf("banner:\n%s", s.stdout())
	}
	for who, uri := range map[string]string{
		"no TLS":                   strings.Replace(s.uri, "nbds", "nbd", 1),
		"no certificate":           p.anonymous(t).uri(s),
		"another CA's certificate": foreign.uri(s),
	} {
		if try(t, "nbdinfo", "--size", uri).status == 0 {
			t.Errorf("a client with %s got in", who)
		}
	}
	run(t, "nbdinfo", "--size", p.uri(s))

	tls12 := p.qemu(t, s)
	run(t, "qemu-img", "info", tls12[1], tls12[2]+",priority=NORMAL:-VERS-ALL:+VERS-TLS1.2", "--image-opts", tls12[0])
}

func TestBadTLSFlagsTouchNothing(t *testing.T) {
	p := newPKI(t)
	cert, key := p.file("server-cert"), p.file("server-key")
	for _, tt := range []struct {
		flags  []string
		status int
		cause  string
	}{
		{[]string{"--tls-cert", cert}, 2, "go together"},
		{[]string{"--tls-key", key}, 2, "go together"},
		{[]string{"--tls-ca", cert}, 2, "needs --tls-cert"},
		{append(p.serverFlags(), "--tls-ca", ""), 2, "--tls-ca needs a path"},
		{[]string{"--tls-cert", p.file("missing"), "--tls-key", key}, 1, "no such file"},
		{[]string{"--tls-cert", cert, "--tls-key", p.file("client-key")}, 1, "does not match"},
		{append(p.serverFlags(), "--tls-ca", p.file("missing")), 1, "no such file"},
		{append(p.serverFlags(), "--tls-ca", key), 1, "no PEM certificate"},
	} {
		disk := newPath(t)
		failsWith(t, tt.status, tt.cause, append([]string{"serve", disk, "--size", "1M", "--unix", socketPath(t)}, tt.flags...)...)
		assertEmpty(t, filepath.Dir(disk))
	}
}
