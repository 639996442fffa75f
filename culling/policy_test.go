package culling

import (
	"slices"
	"strconv"
	"testing"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/workload"
)

// A model is a cache in memory that is culled by a real survey, history and plan.
type model struct {
	room     int // the cap, in objects
	adaptive bool
	objects  map[int]store.Stamp
	visits   map[int]int64 // when each object was stored
	now      int64
	history  history
}

const objectSize = 1 << 16

var modelFolder = &store.FoundFolder{Volume: &store.FoundVolume{Name: "Iv"}}

func newModel(room int, adaptive bool) *model {
	return &model{room: room, adaptive: adaptive, objects: map[int]store.Stamp{}, visits: map[int]int64{}}
}

// hitRatio reads objects.
func (m *model) hitRatio(reads []int) float64 {
	hits := 0
	for _, object := range reads {
		m.now++
		uses := store.Once
		if _, hit := m.objects[object]; !hit {
			m.visits[object] = m.now
		} else if hits++; m.now-m.visits[object] > 3 {
			uses = store.Often
		}
		if m.objects[object] = store.NewStamp(m.now<<8, uses); m.need().urgent() {
			m.cull()
		}
	}
	return float64(hits) / float64(len(reads))
}

func (m *model) need() need {
	run, cull := int64(m.room*cachedir.CapRun/100), int64(m.room*cachedir.CapCull/100)
	used := int64(len(m.objects))
	return need{
		excess: usage.Amount{Bytes: max(used-run, 0) * objectSize}, slack: usage.Amount{Bytes: (cull - run) * objectSize},
		ours: true, adaptive: m.adaptive, used: used * objectSize, capacity: run * objectSize, now: m.now << 8,
	}
}

func (m *model) cull() {
	n := m.need()
	s, sample := newSurvey(n, 0), map[uint64]candidate{}
	m.history.fitTo(n.used)
	for object, stamp := range m.objects {
		c := candidate{age{stamp, uint64(object)}, objectSize, modelFolder, strconv.Itoa(object)}
		if s.add(c, disk.Info{Size: objectSize}); m.history.follows(keyOf(c), c.bytes) {
			sample[keyOf(c)] = c
		}
	}
	m.history.update(sample)
	for p := s.plan(n.used, m.history.advice, nil); n.excess.Bytes > 0; n = m.need() {
		v, more := p.next(n)
		if !more {
			break
		} else if _, there := m.objects[int(v.ino)]; there {
			delete(m.objects, int(v.ino))
			m.history.noteCulled(keyOf(v.candidate))
			p.note(v, usage.Amount{Bytes: v.bytes, Files: 1})
		}
	}
}

func TestTheAdaptivePolicyKeepsWhatIsUseful(t *testing.T) {
	for _, room := range []int{300, 2000} {
		for _, w := range workload.All(room) {
			ratio := func(adaptive bool) float64 {
				m := newModel(room, adaptive)
				m.hitRatio(w.WarmUp)
				m.history = decodeHistory(m.history.encode()) // as if the keeper changed
				return m.hitRatio(w.Reads)
			}
			adaptive, lru := ratio(true), ratio(false)
			if adaptive < w.Least || adaptive < lru-0.03 {
				t.Errorf("%s, with room for %d: it hits %.3f and LRU %.3f; want %.3f", w.Name, room, adaptive, lru, w.Least)
			}
		}
	}
}

func TestADamagedHistoryIsIgnored(t *testing.T) {
	m := newModel(100, true)
	m.hitRatio(workload.All(100)[0].WarmUp)
	raw := m.history.encode()
	tk.Equal(t, "advice", decodeHistory(raw).advice, advice{newestFirst: true})
	for i := range raw {
		flipped := slices.Clone(raw)
		flipped[i] ^= 1
		tk.Equal(t, "entries", len(decodeHistory(raw[:i]).entries)+len(decodeHistory(flipped).entries), 0)
	}
}
