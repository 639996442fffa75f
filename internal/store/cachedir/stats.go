package cachedir

import "sync/atomic"

// A Reason says why a look-up or a read did not find what it wanted.
type Reason int

// The reasons.
const (
	MissAbsent      Reason = iota // no blob
	MissSize                      // the object's size changed
	MissAux                       // its aux data changed
	MissDirty                     // a local write was never finished
	MissRecord                    // the blob's header or record is lost or damaged
	MissHash                      // a granule does not match its hash
	MissInvalidated               // the client invalidated it
	MissUnavailable               // the cache is out of service
	reasons
)

var reasonNames = [reasons]string{"absent", "size", "aux", "dirty", "record", "hash", "invalidated", "unavailable"}

func (r Reason) String() string { return reasonNames[r] }

// Stats count what one process did with one cache.
type Stats struct {
	HitBytes     atomic.Int64
	FetchedBytes atomic.Int64
	PeerBytes    atomic.Int64 // fetched too, but from other caches
	StoredBytes  atomic.Int64
	DroppedBytes atomic.Int64
	misses       [reasons]atomic.Int64
}

// Miss counts a miss.
func (s *Stats) Miss(r Reason) { s.misses[r].Add(1) }

// Misses returns the counts by the name of the reason.
func (s *Stats) Misses() map[string]int64 {
	counts := make(map[string]int64, reasons)
	for r := range reasons {
		counts[r.String()] = s.misses[r].Load()
	}
	return counts
}
