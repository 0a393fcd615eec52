package trace

// A lineFormat parses one line. It returns false for a valid line that is no
// request.
type lineFormat interface {
	parse(l line) (record, bool, error)
}

// A lineSource returns lines that are valid until its next call.
type lineSource interface {
	next() (line, error)
}

// textParser applies a format to every line from the first after the titles.
type textParser struct {
	lines  lineSource
	format lineFormat
	from   int // a line number
	at     int // the number of the line last parsed
}

func (p *textParser) next() (record, error) {
	for {
		l, err := p.lines.next()
		if err != nil {
			return record{}, err
		}
		if l.number < p.from {
			continue
		}
		p.at = l.number
		rec, ok, err := p.format.parse(l)
		if err != nil {
			return record{}, l.wrap(err)
		}
		if ok {
			return rec, nil
		}
	}
}
