package usage

// A Rank says whose limits win. Among equals, the strictest do.
type Rank uint8

// The ranks, lowest first.
const (
	Tool     Rank = iota + 1 // a tool that brings no limits of its own
	Client                   // a mount or library client
	Operator                 // set through culling.Keeper.SetLimits
	Daemon
)

// Overrides are single watermarks that outrank all others, as the control socket sets them.
// Each is the percentage plus one, or 0 if it is not set.
type Overrides struct{ Blocks, Files Watermarks }

// under returns m with the overrides o, and with its other marks moved only as far as the order needs.
func (m Watermarks) under(o Watermarks) Watermarks {
	switch {
	case o.Cull > 0:
		m.Cull = o.Cull - 1
	case o.Run > 0 && m.Cull >= o.Run-1:
		m.Cull = o.Run - 2
	case o.Stop > 0:
		m.Cull = max(m.Cull, o.Stop)
	}
	m.Run, m.Stop = max(m.Run, m.Cull+1), min(m.Stop, m.Cull-1)
	if o.Run > 0 {
		m.Run = o.Run - 1
	}
	if o.Stop > 0 {
		m.Stop = o.Stop - 1
	}
	return m
}

// inForce works out the limits that all processes obey.
func (p *page) inForce() Limits {
	limits := DefaultLimits()
	var marksRank, policyRank Rank
	var overrides Overrides
	for _, m := range p.processes {
		switch {
		case m.rank > marksRank:
			marksRank, limits.Blocks, limits.Files = m.rank, m.limits.Blocks, m.limits.Files
		case m.rank == marksRank:
			limits.Blocks, limits.Files = limits.Blocks.stricter(m.limits.Blocks), limits.Files.stricter(m.limits.Files)
		}
		if policy := m.limits.Policy; policy != AnyPolicy && (m.rank > policyRank || m.rank == policyRank && policy > limits.Policy) {
			policyRank, limits.Policy = m.rank, policy
		}
		if p.isKeeper(m) {
			overrides = m.overrides
		}
	}
	if blocks := limits.Blocks.under(overrides.Blocks); blocks.validate("b") == nil {
		limits.Blocks = blocks
	}
	if files := limits.Files.under(overrides.Files); files.validate("f") == nil {
		limits.Files = files
	}
	// A default never takes away what was last asked for, or a mount that is first to
	// start would cull the data of the one that follows it.
	if limits.MaxSize = p.capOf(false); limits.MaxSize == 0 && p.capOf(true) > 0 {
		limits.MaxSize = max(p.capOf(true), p.lastAsked)
	}
	if limits.MaxSize == Uncapped {
		limits.MaxSize = 0
	}
	return limits
}

// capOf returns the cap that wins among the default ones, or among those that were asked
// for, or 0. A rank that sets no cap leaves the cap to the ranks below it.
func (p *page) capOf(defaults bool) (size int64) {
	var rank Rank
	for _, m := range p.processes {
		if l := m.limits; l.MaxSize > 0 && l.DefaultCap == defaults && (m.rank > rank || m.rank == rank && l.MaxSize < size) {
			rank, size = m.rank, l.MaxSize
		}
	}
	return size
}
