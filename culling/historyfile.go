package culling

import (
	"encoding/binary"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// The history outlasts its keeper in a file, or a job that mounts anew for each pass over its
// data would never be seen to loop. The file is a hint: it is not synced, and a damaged one is ignored.

const (
	// saveInterval is how often the file is written at the most.
	saveInterval = 10 * time.Second
	// maxHistory is more than a sample can take.
	maxHistory = 1 << 20
)

// historyHead and historyEntry are the file's parts. A checksum follows them.
type historyHead struct {
	Unit        int64
	Doubt       float64
	LRUShare    float64
	NewestFirst bool
}

type historyEntry struct {
	Key    uint64
	Stamp  store.Stamp
	Weight int64
	Culled bool
}

func (h *history) encode() []byte {
	entries := make([]historyEntry, 0, len(h.entries))
	for key, e := range h.entries {
		entries = append(entries, historyEntry{key, e.stamp, e.weight, e.culled})
	}
	raw, _ := binary.Append(nil, binary.BigEndian, historyHead{h.unit, h.doubt, h.advice.lruShare, h.advice.newestFirst})
	raw, _ = binary.Append(raw, binary.BigEndian, entries) // both types have a fixed size
	return binary.BigEndian.AppendUint64(raw, xxhash.Sum64(raw))
}

// decodeHistory returns an empty history for bytes that encode did not give.
func decodeHistory(raw []byte) history {
	end := len(raw) - 8
	if end < 0 || xxhash.Sum64(raw[:end]) != binary.BigEndian.Uint64(raw[end:]) {
		return history{}
	}
	var head historyHead
	n, err := binary.Decode(raw[:end], binary.BigEndian, &head)
	if err != nil {
		return history{}
	}
	entries := make([]historyEntry, (end-n)/binary.Size(historyEntry{}))
	_, _ = binary.Decode(raw[n:end], binary.BigEndian, entries) // they were counted to fit
	h := history{unit: head.Unit, doubt: head.Doubt, advice: advice{head.LRUShare, head.NewestFirst}, entries: map[uint64]entry{}}
	for _, e := range entries {
		h.entries[e.Key] = entry{stamp: e.Stamp, weight: e.Weight, culled: e.Culled}
	}
	return h
}

// A historyFile keeps the history of one root.
type historyFile struct {
	root    *cachedir.Root
	savedAt time.Time
}

func (f *historyFile) load() history {
	raw, _ := cachedir.ReadOwn(f.root.Top, layout.HistoryFile, maxHistory)
	return decodeHistory(raw)
}

// save writes h if it has changed, and unless the last time is too recent. With final, none is.
func (f *historyFile) save(h *history, final bool) {
	if h.changed && (final || time.Since(f.savedAt) > saveInterval) && f.root.Healthy() {
		_ = f.root.WriteOwn(layout.HistoryFile, h.encode(), false)
		h.changed, f.savedAt = false, time.Now()
	}
}
