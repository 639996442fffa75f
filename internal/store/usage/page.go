package usage

import "encoding/binary"

const (
	magic    = "CFGOuse1"
	pageSize = 8192
	headSize = 128
	slotSize = 48
	// MaxProcesses is how many processes can share a root.
	MaxProcesses = (pageSize - headSize) / slotSize
	// plausible bounds every count, so that sums of damaged ones cannot overflow.
	plausible = 1 << 55
)

// An Amount is disk space and inodes.
type Amount struct{ Bytes, Files int64 }

// Plus returns the sum of a and b.
func (a Amount) Plus(b Amount) Amount { return Amount{a.Bytes + b.Bytes, a.Files + b.Files} }

// Minus returns a less b.
func (a Amount) Minus(b Amount) Amount { return Amount{a.Bytes - b.Bytes, a.Files - b.Files} }

// AtLeast returns the larger of a and b in each measure.
func (a Amount) AtLeast(b Amount) Amount { return Amount{max(a.Bytes, b.Bytes), max(a.Files, b.Files)} }

// AtMost returns the smaller of a and b in each measure.
func (a Amount) AtMost(b Amount) Amount { return Amount{min(a.Bytes, b.Bytes), min(a.Files, b.Files)} }

// A process is one process's part of the page.
type process struct {
	slot      int
	rank      Rank // 0 for a free slot
	keeper    bool // it is the keeper, and removes objects
	limits    Limits
	overrides Overrides // which count while it is the keeper
	unnamed   int64     // bytes in files that have no name, and go when it dies
	reserved  Amount    // promised to writes that statfs may not show yet
}

// A page is the content of the ledger file.
type page struct {
	named         Amount // all that has a name under cache/ and graveyard/
	added         Amount // running sum of the increases of named; wraps
	released      Amount // running sum of blobs that went out of use; wraps
	wanted        Amount // the largest reservation refused since the last round of culling
	recounts      int64  // reasons to recount that came up since the last count
	nothingToCull bool   // the keeper finds nothing to cull
	inexact       bool   // the count is as right as a scan beside changes could make it
	clock         int64  // the cache's time at the last change
	scannedAt     int64  // and when the keeper last looked for victims
	lastAsked     int64  // the last cap in force that was no default
	keeperSlot    int64  // of the last to become the keeper, plus one
	processes     []process
}

// isKeeper tells the keeper from one that was stopped and has been replaced.
func (p *page) isKeeper(m process) bool { return p.keeperSlot == 0 || p.keeperSlot == int64(m.slot+1) }

type decoder struct{ rest []byte }

func (d *decoder) int() int64 {
	v := binary.BigEndian.Uint64(d.rest)
	d.rest = d.rest[8:]
	return int64(v)
}

func (d *decoder) count() int64   { return min(max(d.int(), 0), plausible) }
func (d *decoder) amount() Amount { return Amount{d.count(), d.count()} }
func (d *decoder) sum() Amount    { return Amount{d.int(), d.int()} }

// decode accepts any bytes: what makes no sense becomes a reason to recount.
func (p *page) decode(raw *[pageSize]byte) {
	*p = page{processes: p.processes[:0]}
	if string(raw[:len(magic)]) != magic {
		p.recounts = 1
		return
	}
	d := decoder{raw[len(magic):]}
	p.named, p.added, p.released, p.wanted = d.amount(), d.sum(), d.sum(), d.amount()
	p.recounts, p.nothingToCull = d.count(), d.int() != 0
	p.inexact, p.clock, p.scannedAt, p.lastAsked, p.keeperSlot = d.int() != 0, d.int(), d.int(), max(d.int(), 0), d.count()
	for slot := range MaxProcesses {
		b := raw[headSize+slot*slotSize:]
		if b[0] == 0 {
			continue
		}
		d := decoder{b[8:]}
		m := process{slot: slot, rank: Rank(b[0]), keeper: b[7] != 0, limits: Limits{
			Blocks: marksAt(b[1:]), Files: marksAt(b[4:]), MaxSize: d.int(), DefaultCap: b[46] != 0, Policy: Policy(b[47]),
		}}
		m.unnamed, m.reserved, m.overrides = d.count(), d.amount(), Overrides{marksAt(b[40:]), marksAt(b[43:])}
		if m.rank > Daemon || m.limits.Policy > LRU || m.limits.Validate() != nil {
			p.recounts++
			continue
		}
		p.processes = append(p.processes, m)
	}
}

func (p *page) encode(raw *[pageSize]byte) {
	clear(raw[:])
	putInts(raw[copy(raw[:], magic):], p.named.Bytes, p.named.Files, p.added.Bytes, p.added.Files,
		p.released.Bytes, p.released.Files, p.wanted.Bytes, p.wanted.Files, p.recounts, int64(flag(p.nothingToCull)),
		int64(flag(p.inexact)), p.clock, p.scannedAt, p.lastAsked, p.keeperSlot)
	for _, m := range p.processes {
		b := raw[headSize+m.slot*slotSize:]
		b[0], b[7], b[46], b[47] = byte(m.rank), flag(m.keeper), flag(m.limits.DefaultCap), byte(m.limits.Policy)
		putMarks(b[1:], m.limits.Blocks, m.limits.Files)
		putInts(b[8:], m.limits.MaxSize, m.unnamed, m.reserved.Bytes, m.reserved.Files)
		putMarks(b[40:], m.overrides.Blocks, m.overrides.Files)
	}
}

func marksAt(b []byte) Watermarks { return Watermarks{int(b[0]), int(b[1]), int(b[2])} }

func putMarks(b []byte, blocks, files Watermarks) {
	for i, percent := range [...]int{blocks.Run, blocks.Cull, blocks.Stop, files.Run, files.Cull, files.Stop} {
		b[i] = byte(percent)
	}
}

func flag(set bool) byte {
	if set {
		return 1
	}
	return 0
}

func putInts(b []byte, values ...int64) {
	for i, v := range values {
		binary.BigEndian.PutUint64(b[8*i:], uint64(v))
	}
}

// Totals are the state of the ledger at one moment.
type Totals struct {
	Limits        Limits // in force
	Named         Amount
	Unnamed       int64
	Reserved      Amount
	Released      Amount // a running sum: only differences mean anything
	Wanted        Amount // what a writer is waiting for
	HasKeeper     bool   // there is a keeper that culls
	NothingToCull bool
	// Inexact says that Named needed a recount, and has had only one beside changes.
	Inexact  bool
	Added    Amount // the running sum of the increases of Named
	recounts int64
}

// Used returns the bytes that count against the cap.
func (t Totals) Used() int64 { return t.Named.Bytes + t.Unnamed + t.Reserved.Bytes }

// NeedsRecount reports whether Named needs a recount, as it does after a crash.
func (t Totals) NeedsRecount() bool { return t.recounts > 0 }

func (p *page) totals() Totals {
	t := Totals{
		Limits: p.inForce(), Named: p.named, Released: p.released, Wanted: p.wanted,
		NothingToCull: p.nothingToCull, Inexact: p.inexact, Added: p.added, recounts: p.recounts,
	}
	for _, m := range p.processes {
		t.Unnamed += m.unnamed
		t.HasKeeper = t.HasKeeper || m.keeper && p.isKeeper(m)
		t.Reserved = t.Reserved.Plus(m.reserved)
	}
	return t
}
