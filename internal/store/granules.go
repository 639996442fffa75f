package store

import (
	"iter"
	"maps"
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
	pages map[int64]*granulePage
	count [statuses]int64 // count[absent] means nothing
}

func (t *granules) get(i int64) granule {
	if p := t.pages[i/pageLen]; p != nil {
		return granule{p.hash[i%pageLen], p.status[i%pageLen]}
	}
	return granule{}
}

func (t *granules) set(i int64, g granule) {
	p := t.pages[i/pageLen]
	if p == nil {
		if g.status == absent {
			return
		}
		if t.pages == nil {
			t.pages = map[int64]*granulePage{}
		}
		p = new(granulePage)
		t.pages[i/pageLen] = p
	}
	t.count[p.status[i%pageLen]]--
	t.count[g.status]++
	p.hash[i%pageLen], p.status[i%pageLen] = g.hash, g.status
}

// all yields the stored granules in order. The loop may change them.
func (t *granules) all() iter.Seq2[int64, granule] {
	return func(yield func(int64, granule) bool) {
		for _, n := range slices.Sorted(maps.Keys(t.pages)) {
			p := t.pages[n]
			for i := range int64(pageLen) {
				if p.status[i] != absent && !yield(n*pageLen+i, granule{p.hash[i], p.status[i]}) {
					return
				}
			}
		}
	}
}
