package store

import (
	"iter"
	"maps"
	"math"
	"math/bits"
	"slices"
)

const granuleShift = 18

// Granule is the unit that is fetched, stored and hashed. At 256 KiB, a random
// read costs little more than a round trip, and a record 32 KiB per GiB.
const Granule = 1 << granuleShift

// granulesIn returns how many granules an object of size bytes has.
func granulesIn(size int64) int64 { return size>>granuleShift + min(size&(Granule-1), 1) }

// span returns the bytes of granule i in an object of size bytes.
func span(i, size int64) (start, end int64) {
	start = i << granuleShift
	return start, start + min(Granule, size-start)
}

type status uint8

const (
	absent    status = iota
	unchecked        // stored, but to be compared with its hash before use
	good
	edited // right, but written locally since it was hashed
	statuses
)

type granule struct {
	hash   uint64
	status status
}

const pageLen = 64

type granulePage struct {
	hash   [pageLen]uint64
	status [pageLen]status
}

// granules is a sparse table, so a huge file that is barely read stays cheap.
type granules struct {
	pages   map[int64]*granulePage
	count   [statuses]int64 // count[absent] means nothing
	unsaved changeSet
}

// A changeSet is what a table has that its record on disk lacks.
type changeSet struct {
	pages map[int64]uint64 // a bit for each granule
	// distrusted says that all the other granules have become unchecked.
	distrusted bool
}

func (c *changeSet) mark(page int64, bits uint64) {
	if c.pages == nil {
		c.pages = map[int64]uint64{}
	}
	c.pages[page] |= bits
}

// merge takes back changes that were not saved after all.
func (c *changeSet) merge(other changeSet) {
	c.distrusted = c.distrusted || other.distrusted
	for page, bits := range other.pages {
		c.mark(page, bits)
	}
}

func (t *granules) get(i int64) granule {
	if p := t.pages[i/pageLen]; p != nil {
		return granule{p.hash[i%pageLen], p.status[i%pageLen]}
	}
	return granule{}
}

// set is put for a change that the next commit is to record.
func (t *granules) set(i int64, g granule) {
	if g != t.get(i) {
		t.unsaved.mark(i/pageLen, 1<<(i%pageLen))
		t.put(i, g)
	}
}

func (t *granules) put(i int64, g granule) {
	p := t.pages[i/pageLen]
	if p == nil {
		if t.pages == nil {
			t.pages = map[int64]*granulePage{}
		}
		p = new(granulePage)
		t.pages[i/pageLen] = p
	}
	t.count[p.status[i%pageLen]]--
	t.count[g.status]++
	p.hash[i%pageLen], p.status[i%pageLen] = g.hash, g.status
	if g.status == absent && p.status == [pageLen]status{} {
		delete(t.pages, i/pageLen)
	}
}

// stored returns how many granules are.
func (t *granules) stored() int64 { return t.count[unchecked] + t.count[good] + t.count[edited] }

// all yields the stored granules in order. The loop may change them.
func (t *granules) all() iter.Seq2[int64, granule] { return t.between(0, math.MaxInt64) }

// between is all for the granules from first up to end.
func (t *granules) between(first, end int64) iter.Seq2[int64, granule] {
	return func(yield func(int64, granule) bool) {
		for _, n := range t.pagesBetween(first/pageLen, (end-1)/pageLen) {
			for i, p := max(first, n*pageLen), t.pages[n]; p != nil && i < min(end, (n+1)*pageLen); i++ {
				if state := p.status[i%pageLen]; state != absent && !yield(i, granule{p.hash[i%pageLen], state}) {
					return
				}
			}
		}
	}
}

// pagesBetween goes through the range or through the table, whichever is shorter.
func (t *granules) pagesBetween(first, last int64) (pages []int64) {
	if last-first < int64(len(t.pages)) {
		for n := first; n <= last; n++ {
			pages = append(pages, n)
		}
		return pages
	}
	for n := range t.pages {
		if first <= n && n <= last {
			pages = append(pages, n)
		}
	}
	slices.Sort(pages)
	return pages
}

// changed yields the granules that are unsaved, in order, those that have gone too.
func (t *granules) changed() iter.Seq2[int64, granule] {
	return func(yield func(int64, granule) bool) {
		for _, n := range slices.Sorted(maps.Keys(t.unsaved.pages)) {
			for left := t.unsaved.pages[n]; left != 0; left &= left - 1 {
				if i := n*pageLen + int64(bits.TrailingZeros64(left)); !yield(i, t.get(i)) {
					return
				}
			}
		}
	}
}

// distrust has each granule that has a hash checked before use.
func (t *granules) distrust() {
	for i, g := range t.all() {
		if g.status == good {
			t.put(i, granule{g.hash, unchecked})
		}
	}
}

// held returns how many bytes of an object need no fetch: those stored, and those known to be zeros.
func (t *granules) held(h header) int64 {
	total, firstZero := granulesIn(h.size), granulesIn(h.zeroPoint)
	count := t.stored() + total - firstZero
	for range t.between(firstZero, total) {
		count--
	}
	if last := total - 1; total > 0 && (last >= firstZero || t.get(last).status != absent) {
		start, end := span(last, h.size)
		return (count-1)*Granule + end - start
	}
	return count * Granule
}
