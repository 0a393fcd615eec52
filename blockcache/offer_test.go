package blockcache

import "testing"

// unusedStore fails the test if the cache does any I/O.
type unusedStore struct{ t *testing.T }

func (s unusedStore) ReadPage(key Key, _ []byte) error {
	s.t.Errorf("page %d was read", key)
	return nil
}

func (s unusedStore) WritePage(key Key, _ []byte) error {
	s.t.Errorf("page %d was written", key)
	return nil
}

func TestOfferKeepsTheFirstCopyAndNeverWaits(t *testing.T) {
	c := open(t, Options{PageSize: 1, Pages: minPages, Store: unusedStore{t}})
	for key := range Key(minPages) {
		c.Offer(key, 0, []byte{1})
		c.Offer(key, 0, []byte{2})
		p, ok := c.Peek(key)
		if !ok || p.Bytes()[0] != 1 || p.Dirty() {
			t.Fatalf("page %d is missing, changed or dirty", key)
		}
		defer p.Release()
	}
	c.Offer(minPages, 0, []byte{1})
	if _, ok := c.Peek(minPages); ok {
		t.Error("a page was kept although every frame was pinned")
	}
	if s := c.Stats(); s.Hits[0] != minPages || s.Misses[0] != minPages+1 {
		t.Errorf("%+v", s)
	}
}
