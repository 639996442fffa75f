package policy

import (
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/bmatcuk/doublestar/v4"
)

const wildcards = `*?[{\`

// Patterns is a list of globs. One with a slash is matched against the path
// inside the source, and any other against the last name. Those of the forms
// "name", "prefix*" and "*suffix" cost the same however many there are.
type Patterns struct {
	count              int
	names              map[string]int
	prefixes, suffixes trie
	others             []glob
}

type glob struct {
	index   int
	pattern string
	isPath  bool
}

// A trie maps strings to the lowest index added for them.
type trie struct {
	edges map[edge]int32
	ends  map[int32]int
}

type edge struct {
	from int32
	by   byte
}

func at(text string, i int, reversed bool) byte {
	if reversed {
		return text[len(text)-1-i]
	}
	return text[i]
}

func (t *trie) add(text string, reversed bool, index int) {
	if t.edges == nil {
		t.edges, t.ends = map[edge]int32{}, map[int32]int{}
	}
	var node int32
	for i := range len(text) {
		e := edge{node, at(text, i, reversed)}
		if t.edges[e] == 0 {
			t.edges[e] = int32(len(t.edges) + 1)
		}
		node = t.edges[e]
	}
	if _, taken := t.ends[node]; !taken {
		t.ends[node] = index
	}
}

// lowest returns the lowest of best and the indexes of the strings that text starts with.
func (t *trie) lowest(text string, reversed bool, best int) int {
	for i, node := 0, int32(0); ; i++ {
		if index, ok := t.ends[node]; ok {
			best = min(best, index)
		}
		if i == len(text) {
			return best
		}
		if node = t.edges[edge{node, at(text, i, reversed)}]; node == 0 {
			return best
		}
	}
}

// Add appends a pattern.
func (p *Patterns) Add(pattern string) error {
	if pattern == "" || !doublestar.ValidatePattern(pattern) {
		return fmt.Errorf("%q is no pattern; write it as '*.log', 'tmp*' or 'build/**'", pattern)
	}
	plain := func(text string) bool { return !strings.ContainsAny(text, wildcards+"/") }
	switch last := len(pattern) - 1; {
	case plain(pattern):
		if p.names == nil {
			p.names = map[string]int{}
		}
		if _, taken := p.names[pattern]; !taken {
			p.names[pattern] = p.count
		}
	case pattern[last] == '*' && plain(pattern[:last]):
		p.prefixes.add(pattern[:last], false, p.count)
	case pattern[0] == '*' && plain(pattern[1:]):
		p.suffixes.add(pattern[1:], true, p.count)
	default:
		if strings.HasSuffix(pattern, "/") {
			pattern += "**"
		}
		p.others = append(p.others, glob{p.count, strings.TrimPrefix(pattern, "/"), strings.Contains(pattern, "/")})
	}
	p.count++
	return nil
}

// Len returns the number of patterns.
func (p *Patterns) Len() int { return p.count }

// Match returns the index of the first pattern that matches the file at filePath.
func (p *Patterns) Match(filePath string) (index int, ok bool) {
	if p.count == 0 {
		return 0, false
	}
	name, best := path.Base(filePath), p.count
	if index, ok := p.names[name]; ok {
		best = index
	}
	best = p.suffixes.lowest(name, true, p.prefixes.lowest(name, false, best))
	for _, g := range p.others {
		subject := name
		if g.isPath {
			subject = filePath
		}
		if g.index > best {
			break
		} else if doublestar.MatchUnvalidated(g.pattern, subject) {
			return g.index, true
		}
	}
	return best, best < p.count
}

// Rules set the timeouts of the files that match. The first that matches applies.
type Rules struct {
	patterns Patterns
	timeouts []time.Duration
}

// Add appends a rule.
func (r *Rules) Add(pattern string, timeout time.Duration) error {
	if err := r.patterns.Add(pattern); err != nil {
		return err
	}
	r.timeouts = append(r.timeouts, timeout)
	return nil
}

// Len returns the number of rules.
func (r *Rules) Len() int { return r.patterns.Len() }
