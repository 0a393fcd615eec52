package metrics

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

const (
	alertsFile    = "../../../configs/alerts.yml"
	alertCases    = "testdata/alerts_test.yml"
	dashboardFile = "../../../configs/dashboard.json"
)

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func findAll(pattern, text string) [][]string {
	return regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1)
}

func promtool(t *testing.T, args ...string) {
	t.Helper()
	if _, err := exec.LookPath("promtool"); err != nil {
		t.Skip("promtool is missing; scripts/test fetches it")
	}
	if out, err := exec.Command("promtool", args...).CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", strings.Join(args, " "), err, out)
	}
}

type target struct{ Expr, LegendFormat string }

// dashboard returns the panels' queries, and those that fill the variables.
func dashboard(t *testing.T) (targets []target, variables []string) {
	t.Helper()
	var d struct {
		Panels     []struct{ Targets []target }
		Templating struct {
			List []struct{ Type, Query string }
		}
	}
	if err := json.Unmarshal([]byte(readFile(t, dashboardFile)), &d); err != nil {
		t.Fatal(err)
	}
	for i, panel := range d.Panels {
		if len(panel.Targets) == 0 {
			t.Fatalf("panel %d has no query", i)
		}
		targets = append(targets, panel.Targets...)
	}
	for _, v := range d.Templating.List {
		if v.Type == "query" {
			variables = append(variables, v.Query)
		}
	}
	return targets, variables
}

// catalogue has the values of each label of each metric.
type catalogue map[string]map[string][]string

// idleCatalogue scrapes an NBD server that has had no request. A counter that
// appeared only with its first error would hide that error from increase().
func idleCatalogue(t *testing.T) catalogue {
	t.Helper()
	server, err := nbd.NewServer(new(volume.Volume), nbd.Options{})
	if err != nil {
		t.Fatal(err)
	}
	w := httptest.NewRecorder()
	Handler(Sources{
		NBD:        server.Stats,
		LogDropped: func() uint64 { return 0 },
		Volume:     func() volume.Stats { return volume.Stats{} },
		Advice:     func(int64) advice.Advice { return advice.Advice{Curve: []advice.Point{{Settled: true}}} },
	}).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))

	c := make(catalogue)
	for _, sample := range findAll(`(?m)^(\w+)(.*)`, w.Body.String()) {
		name := sample[1]
		if c[name] == nil {
			c[name] = map[string][]string{"instance": nil} // Prometheus adds it
		}
		for _, l := range findAll(`(\w+)="(.*?)"`, sample[2]) {
			c[name][l[1]] = append(c[name][l[1]], l[2])
		}
	}
	return c
}

// unknown lists the metrics, labels and label values in a query, or in the
// legend or annotation beside it, that are not served.
func (c catalogue) unknown(query string) (names []string) {
	var labels []string
	selectors := findAll(`(thinbd_\w+)(?:\{(.*?)\})?`, query)
	if len(selectors) == 0 {
		return []string{"any metric"}
	}
	for _, s := range selectors {
		if c[s[1]] == nil {
			names = append(names, s[1])
		}
		for name := range c[s[1]] {
			labels = append(labels, name)
		}
		for _, matcher := range findAll(`(\w+) *[=!][=~]? *"(.*?)"`, s[2]) {
			for value := range strings.SplitSeq(matcher[2], "|") {
				if matcher[1] != "instance" && !slices.Contains(c[s[1]][matcher[1]], value) {
					names = append(names, matcher[1]+"="+value)
				}
			}
		}
	}
	for _, use := range findAll(`\b(?:by|without|on|ignoring) *\((.*?)\)|\{\{(\w+)\}\}|\$labels\.(\w+)|label_values\(.*,(.*)\)`, query) {
		for _, name := range findAll(`\w+`, strings.Join(use[1:], " ")) {
			if !slices.Contains(labels, name[0]) {
				names = append(names, name[0])
			}
		}
	}
	return names
}

func TestAlertsAndDashboardUseRealNames(t *testing.T) {
	c := idleCatalogue(t)
	targets, queries := dashboard(t)
	for _, target := range targets {
		queries = append(queries, target.Expr+" "+target.LegendFormat)
	}
	for _, query := range append(queries, strings.Split(readFile(t, alertsFile), "- alert:")[1:]...) {
		if names := c.unknown(query); len(names) > 0 {
			t.Errorf("%q not found, for: %s", names, query)
		}
	}

	const wrong = `sum by (cmd) (thinbd_nbd_request_errors_total{error=~"EIO|eio",op="read"}) + thinbd_up {{cause}}`
	if got, want := c.unknown(wrong), []string{"error=eio", "op=read", "thinbd_up", "cmd", "cause"}; !slices.Equal(got, want) {
		t.Errorf("of the mistakes %q, the check finds %q", want, got)
	}
}

func TestAlertsFireAndStayQuiet(t *testing.T) {
	cases := readFile(t, alertCases)
	for _, alert := range findAll(`- alert: (\w+)`, readFile(t, alertsFile)) {
		if !strings.Contains(cases, "- alertname: "+alert[1]+"\n") {
			t.Errorf("%s has no case in which %s fires", alertCases, alert[1])
		}
	}
	promtool(t, "check", "rules", alertsFile)
	promtool(t, "test", "rules", alertCases)
}

func TestEachAlertIsInTheManual(t *testing.T) {
	manual := readFile(t, "../../../docs/install.md")
	for _, alert := range findAll(`- alert: (\w+)`, readFile(t, alertsFile)) {
		if !strings.Contains(manual, "| `"+alert[1]+"` |") {
			t.Errorf("docs/install.md has no row for %s", alert[1])
		}
	}
}

func TestDashboardQueriesParse(t *testing.T) {
	targets, _ := dashboard(t)
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, target := range targets {
		rules += fmt.Sprintf("  - {record: query%d, expr: %q}\n", i, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
	}
	path := filepath.Join(t.TempDir(), "rules.yml")
	if err := os.WriteFile(path, []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	promtool(t, "check", "rules", path)
}
