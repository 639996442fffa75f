package prefetch

import (
	"cmp"
	"slices"
	"strings"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
)

const (
	// minRun is how many neighbours must be used in a row before any more are readied, and
	// minStride the same for names that are further apart, or that have other uses between them.
	minRun, minStride = 3, 5
	// maxSkip is how far past the last a name may be and still count as the next.
	maxSkip = 3
	// remembered is how many uses a pattern is looked for in, and maxWorkers how many may come between two of one pattern.
	remembered, maxWorkers = 64, 8
)

// comparisons are the orders in which programs go through a folder: sorted, listed and numbered. The last wins a tie.
var comparisons = []func(a, b string) int{
	strings.Compare,
	nametree.CompareListed,
	func(a, b string) int { return cmp.Or(cmp.Compare(len(a), len(b)), strings.Compare(a, b)) },
}

// looksOrdered reports whether the last of names may be in one of those orders. That can be told without a listing.
func looksOrdered(names []string) bool {
	const forwards, backwards = 4, 6
	return slices.ContainsFunc(comparisons, func(compare func(a, b string) int) bool {
		return len(names) >= forwards && slices.IsSortedFunc(names[len(names)-forwards:], compare) ||
			len(names) >= backwards && slices.IsSortedFunc(names[len(names)-backwards:], func(a, b string) int { return compare(b, a) })
	})
}

// An order is a folder's names in one order, and where in that a program has been.
type order struct {
	names   []string
	compare func(a, b string) int
	used    []int // the last is the newest
}

func ordersOf(names []string) (orders []*order) {
	for _, compare := range comparisons {
		sorted := slices.SortedFunc(slices.Values(names), compare)
		if !slices.ContainsFunc(orders, func(o *order) bool { return slices.Equal(o.names, sorted) }) {
			orders = append(orders, &order{names: sorted, compare: compare})
		}
	}
	return orders
}

// A pattern is uses at even steps in an order. The zero value is none.
type pattern struct {
	order    *order
	at, step int // where the last was, and how far on the next will be
	length   int
}

// follow enters a use, and returns the pattern that it continues.
func (o *order) follow(name string) pattern {
	at, found := slices.BinarySearchFunc(o.names, name, o.compare)
	if !found || len(o.used) > 0 && o.used[len(o.used)-1] == at {
		return pattern{}
	}
	o.used = append(o.used[max(len(o.used)-remembered, 0):], at)
	var best pattern
	for _, before := range o.used[max(len(o.used)-1-maxWorkers, 0) : len(o.used)-1] {
		if length := o.strideOf(at - before); length >= minStride && length > best.length {
			best = pattern{o, at, at - before, length}
		}
	}
	if best.length > 0 {
		return best
	} else if length := o.run(); length >= minRun {
		return pattern{o, slices.Max(o.used[len(o.used)-length:]), 1, length}
	}
	return pattern{}
}

// strideOf counts the uses, up to the last, that are step apart.
func (o *order) strideOf(step int) (length int) {
	for i := len(o.used) - 1; step != 0; length++ {
		from := max(i-maxWorkers, 0)
		before := slices.Index(o.used[from:i], o.used[i]-step)
		if before < 0 {
			return length + 1
		}
		i = from + before
	}
	return 0
}

// run counts the uses, up to the last, that move on by small steps, as when some files are left out or
// several threads share the work. Steps that are all alike and skip names are a stride in the making.
func (o *order) run() (length int) {
	first, steps := len(o.used)-1, map[int]bool{}
	for ; first > 0 && max(o.used[first]-o.used[first-1], o.used[first-1]-o.used[first]) <= maxSkip; first-- {
		steps[o.used[first]-o.used[first-1]] = true
	}
	length = len(o.used) - first
	if len(steps) == 1 && !steps[1] || o.used[len(o.used)-1]-o.used[first] < minRun-1 {
		return 0
	}
	return length
}

// next returns up to count of the names that p leads to.
func (p pattern) next(count int) (names []string) {
	for at := p.at + p.step; p.order != nil && len(names) < count && at >= 0 && at < len(p.order.names); at += p.step {
		names = append(names, p.order.names[at])
	}
	return names
}
