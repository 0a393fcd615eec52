package identity

import (
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	want := Identity{ID: "ab", Run: "cd", Rollbacks: 3, Cause: Replaced}
	for _, text := range []string{want.String(), want.String() + " later=key"} {
		if got, ok := Parse(text); !ok || got != want {
			t.Errorf("Parse(%q) = %+v, %t", text, got, ok)
		}
	}
	for _, text := range []string{
		"", "thinbd", "a disk id=ab incarnation=cd.0 cause=c", "thinbd id=ab incarnation=cd cause=c", "thinbd incarnation=cd.0 cause=c",
		"thinbd id=ab incarnation=.0 cause=c", "thinbd id=a\x00 incarnation=cd.0 cause=c", want.String() + strings.Repeat("x", 4000),
	} {
		if got, ok := Parse(text); ok {
			t.Errorf("Parse(%q) = %+v", text, got)
		}
	}
}

func TestContinues(t *testing.T) {
	was := Identity{ID: "ab", Run: "cd", Rollbacks: 3, Cause: Forgotten}
	if err := was.Continues(was); err != nil {
		t.Error(err)
	}
	for reason, now := range map[string]Identity{
		"different disk": {ID: "ef", Run: "cd", Rollbacks: 3},
		"restored":       {ID: "ab", Run: "ef", Rollbacks: 3, Cause: Replaced},
		`"unheard-of"`:   {ID: "ab", Run: "ef", Rollbacks: 3, Cause: "unheard-of"},
		"rolled back":    {ID: "ab", Run: "cd", Rollbacks: 4},
	} {
		if err := now.Continues(was); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%+v: got %v, want %q", now, err, reason)
		}
	}
}
