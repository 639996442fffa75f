package history

import (
	"flag"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

var rounds = flag.Int("history.rounds", 1, "how often a cluster meets each kind of trouble")

const (
	lease = 2 * time.Second
	// calm is the time between two troubles, in which the members get delegations again.
	calm = 3 * time.Second
	// killed is the member that is. It has no writer, since nobody could say how much of a change it had made.
	killed = 2
)

// A cluster is three peers on one store, each with links of its own to three servers of etcd.
type cluster struct {
	t       *testing.T
	etcd    *tk.Etcd
	members []*tk.Mount
	links   [][]*tk.Link
	dead    [][2]int64 // from when to when the killed member was
}

func (c *cluster) stop(member int) {
	c.members[member].Signal(unix.SIGSTOP)
	time.Sleep(2 * lease)
	c.members[member].Signal(unix.SIGCONT)
}

func (c *cluster) kill(int) {
	from := now()
	c.members[killed].Kill()
	time.Sleep(lease)
	c.members[killed].Start()
	c.dead = append(c.dead, [2]int64{from, now()})
}

func (c *cluster) cut(member int) {
	for _, link := range c.links[member] {
		link.SetSilent(true)
	}
	time.Sleep(2 * lease)
	for _, link := range c.links[member] {
		link.SetSilent(false)
		link.SetCut(false)
	}
}

func (c *cluster) killLeader(int) {
	leader := c.etcd.Leader()
	c.etcd.Server(leader).Kill()
	c.etcd.Leader()
	c.etcd.Start(leader)
}

// excuses reports whether e has met the dead mount, or the empty folder under it.
func (c *cluster) excuses(e event) bool {
	return e.Client == killed && (e.Failed != 0 || e.Missing) &&
		slices.ContainsFunc(c.dead, func(span [2]int64) bool { return e.Began <= span[1] && max(e.Ended, e.Failed) >= span[0] })
}

func TestHistoryOfACluster(t *testing.T) {
	tk.NeedRoot(t)
	c, store := &cluster{t: t, etcd: tk.NewEtcd(t, 3, nil)}, tk.Scratch(t)
	// A cut has the most chance to show on the member that has no writer to hold its readers up.
	troubles := []func(member int){func(int) { c.cut(killed) }, c.cut, c.stop, c.kill, c.killLeader}
	epochs := *rounds * len(troubles) * int((calm+3*lease)/epoch)
	l := &load{t: t, logs: tk.Scratch(t)}
	tk.Shell(t, store, "mkdir scratch")
	tk.Equal(t, "exit status of the seeder", l.start(job{Role: roleSeeder, Root: store, Epochs: epochs}).Wait(), 0)
	ca := tk.NewCA(t)
	for range 3 {
		links, urls := c.etcd.Links()
		flags := append(ca.PeerFlags(), "--cluster=history", "--etcd", urls, "--lease", lease.String(), "--delegations")
		c.links, c.members = append(c.links, links), append(c.members, (&tk.Mount{T: t, Source: store, Flags: flags, Command: []string{programOf(t)}}).Start())
	}
	l.began = now()
	for client, m := range c.members {
		for _, role := range []string{roleReader, roleReader, roleHolder, roleWriter} {
			if role != roleWriter || client != killed {
				l.start(job{Role: role, Root: m.Dir, Client: client, Epochs: epochs})
			}
		}
	}
	random := rand.New(rand.NewPCG(*seed, 0))
	for _, trouble := range slices.Repeat(troubles, *rounds) {
		time.Sleep(calm)
		trouble(random.IntN(len(c.members)))
	}
	time.Sleep(calm)
	history := slices.DeleteFunc(l.stop(), c.excuses)

	// A writer may give up on a slow etcd, and its change may then have been made or not.
	doubtful := map[string]bool{}
	for _, e := range history {
		if e.Kind != opRead && e.Fault != "" && c.failures() > 0 {
			t.Log(e, "\n", c.members[e.Client].Output())
			doubtful[e.Group] = true
		}
	}
	if t.Log(len(doubtful), "groups had a change fail"); len(doubtful) > 4**rounds {
		t.Error("that is too many")
	}
	check(t, slices.DeleteFunc(history, func(e event) bool { return doubtful[e.Group] }), ways(true), judgeEachRead)
	var recalled, shared int64
	for _, m := range c.members {
		counts := m.Cluster()
		t.Logf("%+v", counts)
		recalled, shared = recalled+counts.Recalled, shared+m.Traffic().FromPeers
	}
	tk.Equal(t, "data has come from peers", shared > 0, true)
	tk.Equal(t, "changes have met delegations", recalled > 0, true)
}

// failures counts the changes that members have failed for want of a recall.
func (c *cluster) failures() (count int64) {
	for _, m := range c.members {
		count += m.Cluster().Failed
	}
	return count
}
