package main

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

const (
	maxHostsShown   = 3
	maxClientsShown = 10
)

// diskUser is what the connections on one line of a status have in common.
type diskUser struct{ disk, label, host string }

// clients sums up the connections, and then says who has each disk.
func (b *screen) clients(connections []control.Connection) {
	b.line("Clients", describeClients(connections))
	counts := make(map[diskUser]int64)
	for _, c := range connections {
		if c.Disk != "" {
			counts[diskUser{c.Disk, c.Label, hostOf(c)}]++
		}
	}
	all := slices.SortedFunc(maps.Keys(counts), func(a, b diskUser) int {
		return cmp.Or(cmp.Compare(a.disk, b.disk), cmp.Compare(a.label, b.label), cmp.Compare(a.host, b.host))
	})
	shown, width := all[:min(len(all), maxClientsShown)], 0
	for _, c := range shown {
		width = max(width, len(c.disk))
	}
	for _, c := range shown {
		who := plural(counts[c], "connection")
		if c.label != "" {
			who = c.label + ","
		}
		b.line("", fmt.Sprintf("%-*s  %s from %s", width, c.disk, who, c.host))
	}
	if more := len(all) - len(shown); more > 0 {
		b.line("", fmt.Sprintf("and %d more, which --json lists", more))
	}
}

func describeClients(connections []control.Connection) string {
	if len(connections) == 0 {
		return "none"
	}
	seen := make(map[string]bool)
	for _, c := range connections {
		seen[hostOf(c)] = true
	}
	hosts := slices.Sorted(maps.Keys(seen))
	if more := len(hosts) - maxHostsShown; more > 0 {
		hosts = append(hosts[:maxHostsShown], fmt.Sprint(more, " more"))
	}
	return plural(int64(len(connections)), "connection") + " from " + strings.Join(hosts, ", ")
}

func hostOf(c control.Connection) string {
	host, _, err := net.SplitHostPort(c.Address)
	if err != nil {
		return "the unix socket"
	}
	return host
}
