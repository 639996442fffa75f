package usage

import (
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func FuzzPage(f *testing.F) {
	var seed [pageSize]byte
	(&page{named: Amount{5, 1}, processes: []process{{slot: 1, rank: Daemon, limits: DefaultLimits(), unnamed: 9}}}).encode(&seed)
	f.Add(seed[:headSize+2*slotSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		var raw, again [pageSize]byte
		copy(raw[:], data)
		var p, q page
		p.decode(&raw)
		tally := p.totals()
		tk.Check(t, tally.Limits.Validate())
		if tally.Used() < 0 {
			t.Fatalf("%d bytes are used", tally.Used())
		}
		p.encode(&again)
		q.decode(&again)
		tk.Equal(t, "used", q.totals().Used(), tally.Used())
	})
}
