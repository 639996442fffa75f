package testkit

import (
	"encoding/json"
	"fmt"
	"net"
	"os/exec"
	"strings"
	"testing"
)

// An Etcd is a cluster of etcd servers on loopback.
type Etcd struct {
	t       testing.TB
	Addrs   []string // for clients
	args    [][]string
	servers []*Process
	// CtlFlags are what etcdctl needs to be let in.
	CtlFlags []string
	scheme   string
}

// NewEtcd starts count servers. With any flags, which go to each, they speak TLS to their clients.
func NewEtcd(t testing.TB, count int, ctlFlags []string, flags ...string) *Etcd {
	t.Helper()
	Slow(t)
	e, dir := &Etcd{t: t, servers: make([]*Process, count), CtlFlags: ctlFlags, scheme: "http://"}, Scratch(t)
	if len(flags) > 0 {
		e.scheme = "https://"
	}
	var peers []string
	for i := range count {
		e.Addrs, peers = append(e.Addrs, FreeAddr(t)), append(peers, fmt.Sprintf("s%d=http://%s", i, FreeAddr(t)))
	}
	for i, peer := range peers {
		name, url, _ := strings.Cut(peer, "=")
		e.args = append(e.args, append([]string{
			"--name", name, "--data-dir", dir + "/" + name, "--initial-cluster", strings.Join(peers, ","), "--logger=zap", "--log-level=error",
			"--listen-peer-urls", url, "--initial-advertise-peer-urls", url, "--listen-client-urls", e.scheme + e.Addrs[i], "--advertise-client-urls", e.scheme + e.Addrs[i],
		}, flags...))
		e.Start(i)
	}
	e.Leader()
	return e
}

// Start starts a server that is not running.
func (e *Etcd) Start(i int) { e.servers[i] = Start(e.t, exec.Command(Need(e.t, "etcd"), e.args[i]...)) }

// Server returns the process of one.
func (e *Etcd) Server(i int) *Process { return e.servers[i] }

// URLs returns the value of --etcd.
func (e *Etcd) URLs() string { return e.scheme + strings.Join(e.Addrs, ","+e.scheme) }

// Links returns a way to each server that can be cut, and the value of --etcd for those.
func (e *Etcd) Links() (links []*Link, urls string) {
	for _, addr := range e.Addrs {
		link := NewLink(e.t, 0, func() (net.Conn, error) { return net.Dial("tcp", addr) })
		links, urls = append(links, link), fmt.Sprintf("%s,%s127.0.0.1:%d", urls, e.scheme, link.Port)
	}
	return links, urls[1:]
}

func (e *Etcd) ctl(urls string, args ...string) *exec.Cmd {
	return exec.Command(Need(e.t, "etcdctl"), append(append([]string{"--endpoints", urls}, e.CtlFlags...), args...)...)
}

// Ctl runs etcdctl, which must succeed.
func (e *Etcd) Ctl(args ...string) string {
	e.t.Helper()
	cmd := e.ctl(e.URLs(), args...)
	return Run(e.t, cmd.Path, cmd.Args[1:]...)
}

// Revoke ends a lease, unless it has just ended by itself.
func (e *Etcd) Revoke(lease string) {
	e.t.Helper()
	if out, err := e.ctl(e.URLs(), "lease", "revoke", lease).CombinedOutput(); err != nil {
		Contains(e.t, string(out), "lease not found")
	}
}

type etcdStatus struct {
	Leader uint64
	Header struct {
		ID       uint64 `json:"member_id"`
		Revision int64
	}
}

func (e *Etcd) leader() (server int, status etcdStatus) {
	e.t.Helper()
	Eventually(e.t, "etcd has a leader", func() bool {
		for i, addr := range e.Addrs {
			if e.servers[i].Exited() {
				continue
			}
			var answers []struct{ Status etcdStatus }
			out, _ := e.ctl(e.scheme+addr, "--command-timeout=1s", "-w", "json", "endpoint", "status").Output()
			if json.Unmarshal(out, &answers) == nil && len(answers) == 1 && answers[0].Status.Leader == answers[0].Status.Header.ID {
				server, status = i, answers[0].Status
				return true
			}
		}
		return false
	})
	return server, status
}

// Leader waits for one, and returns its index.
func (e *Etcd) Leader() int {
	server, _ := e.leader()
	return server
}

// Revision returns how many transactions have changed anything.
func (e *Etcd) Revision() int64 {
	_, status := e.leader()
	return status.Header.Revision
}
