// Package admin is the operator's side of a running mount: warm, evict, pin
// and the mount's part of status.
//
// Each mount answers on an abstract Unix socket that is named after its device
// number, so a tool needs only the mount table to find it. Requests and results
// are JSON, in the lines of package control.
package admin

import (
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/delegation"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/peer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An Op is a kind of request.
type Op string

// The kinds of request.
const (
	OpStatus Op = "status" // gives a Status
	OpQuery  Op = "query"  // gives a File
	OpWarm   Op = "warm"   // gives a File
	OpRoom   Op = "room"   // gives a Room; Size is how much more is needed
	OpSync   Op = "sync"
	OpEvict  Op = "evict"
	OpPin    Op = "pin"
	OpUnpin  Op = "unpin"
	// These need a mount that may go offline.
	OpKeep      Op = "keep"       // stores the metadata of a path and its entries
	OpKeepAbove Op = "keep above" // likewise, for a folder on the way
	OpMissing   Op = "missing"    // gives a Missing
)

// A Request is about paths inside the mount, which need not be UTF-8.
type Request struct {
	Op    Op
	Paths [][]byte
	// Off and Size are the range to warm.
	Off, Size int64
}

// A File is what a mount knows of a regular file.
type File struct {
	Size, Cached     int64
	Pinned, Excluded bool
}

// Missing says what keeps a tree from being read whole in an outage.
type Missing struct {
	Found bool
	Path  []byte // the first that would fail
}

// SourceState says how the source of a mount that may go offline stands.
type SourceState struct {
	State   string    `json:"state"` // online, offline or refused
	Since   time.Time `json:"since"`
	Reason  string    `json:"reason"`
	Outages int64     `json:"outages"`
}

// Cluster says how a member of one stands.
type Cluster struct {
	Name      string                `json:"name"`
	InTouch   bool                  `json:"in_touch"` // with etcd
	Reason    string                `json:"reason"`   // why it is not
	Members   []cluster.Description `json:"members"`
	Delegates bool                  `json:"takes_delegations"`
	Peers     *peer.Status          `json:"peers"` // nil unless it is one
	delegation.Counts
}

// Room says how much a mount's cache can keep.
type Room struct {
	Capacity int64
	Pinned   int64 // 0 if what was asked for fits however much is pinned
}

// Status describes a mount. Its JSON is part of "status --json".
type Status struct {
	Mountpoint string `json:"mountpoint"`
	Source     string `json:"source"`
	CacheDir   string `json:"cache_dir"`
	Volume     string `json:"volume"`
	PID        int    `json:"pid"`
	CacheState string `json:"cache_state"`
	// Caveats say what is not promised on this source, and how to mend that.
	Caveats         []string        `json:"caveats"`
	LastSourceError *source.Trouble `json:"last_source_error"` // nil if there has been none
	SourceState     *SourceState    `json:"source_state"`      // nil unless it may go offline
	Cluster         *Cluster        `json:"cluster"`           // nil unless it is a member of one
	// HitRatio is of the bytes that passed through the process; nil before any did.
	HitRatio        *float64         `json:"hit_ratio"`
	BytesFromCache  int64            `json:"bytes_from_cache"`
	BytesFromSource int64            `json:"bytes_from_source"`
	BytesFromPeers  int64            `json:"bytes_from_peers"`
	BytesToPeers    int64            `json:"bytes_to_peers"`
	BytesStored     int64            `json:"bytes_stored"`
	BytesDropped    int64            `json:"bytes_dropped"`
	Misses          map[string]int64 `json:"misses"`
	Opens           int64            `json:"opens"`
	Passthrough     bool             `json:"passthrough"`
	PassthroughOff  string           `json:"passthrough_off_reason"`
	// The kernel reads these without us, so only the files' sizes are known.
	PassthroughOpens     int64 `json:"passthrough_opens"`
	PassthroughFileBytes int64 `json:"passthrough_file_bytes"`
}
