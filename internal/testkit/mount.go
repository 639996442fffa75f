package testkit

import (
	"encoding/json"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// A Mount is a run of "cachefilesd-go mount". Its methods tell a story of files
// and end the test if that does not go as told.
type Mount struct {
	*Process
	Source, Dir, CacheDir string
	Flags                 []string
	Command               []string // what stands before "mount"; the program by default
	T                     testing.TB
}

// NewMount mounts source on a cache of its own.
func NewMount(t testing.TB, source string, flags ...string) *Mount {
	t.Helper()
	return (&Mount{T: t, Source: source, Flags: flags}).Start()
}

// Start mounts, with a default for each field that is not set. With the flag --passthrough,
// it makes sure that passthrough is on.
func (m *Mount) Start() *Mount {
	t := m.T
	t.Helper()
	NeedFUSE(t)
	if m.CacheDir == "" {
		m.CacheDir = CacheDir(t)
	}
	if m.Dir == "" {
		m.Dir = Scratch(t) + "/mnt"
	}
	if m.Command == nil {
		m.Command = []string{Binary(t)}
	}
	args := append(append([]string{}, m.Command[1:]...), "mount", m.Source, m.Dir, "--cache-dir", m.CacheDir)
	m.Process = Start(t, exec.Command(m.Command[0], append(args, m.Flags...)...))
	m.Await("mounted ")
	if slices.Contains(m.Flags, "--passthrough") && !strings.Contains(m.Output(), "passthrough on") {
		Lacking(t, "FUSE passthrough (root and Linux 6.9)")
	}
	return m
}

// Restart unmounts in good order, and mounts again.
func (m *Mount) Restart() {
	m.T.Helper()
	m.Stop()
	m.Start()
}

// Path returns the path of name in the mount.
func (m *Mount) Path(name string) string { return filepath.Join(m.Dir, name) }

// Write gives name the content text.
func (m *Mount) Write(name, text string) {
	m.T.Helper()
	WriteFile(m.T, m.Path(name), []byte(text))
}

// Reads checks that name has the content text.
func (m *Mount) Reads(name, text string) {
	m.T.Helper()
	SameBytes(m.T, name, ReadFile(m.T, m.Path(name)), []byte(text))
}

// Lists checks that the folder name has exactly the entries names, in order.
func (m *Mount) Lists(name string, names ...string) {
	m.T.Helper()
	Equal(m.T, "entries of "+name, strings.Join(Names(m.T, m.Path(name)), " "), strings.Join(names, " "))
}

// A mountStatus is some of what "status --json" says of a mount.
type mountStatus struct {
	PID              int
	PassthroughOpens int64 `json:"passthrough_opens"`
	Cluster          ClusterStatus
	Traffic
}

// Traffic is how many bytes of files a mount has got and sent.
type Traffic struct {
	FromSource int64 `json:"bytes_from_source"`
	FromPeers  int64 `json:"bytes_from_peers"`
	ToPeers    int64 `json:"bytes_to_peers"`
}

// A ClusterStatus is the same for a member of a cluster.
type ClusterStatus struct {
	InTouch  bool `json:"in_touch"`
	Members  []struct{}
	Held     int64 `json:"delegations"`
	Recalled int64 `json:"delegations_recalled"`
	Recalls  int64 `json:"recalls_sent"`
	Expelled int64 `json:"members_expelled"`
	Failed   int64 `json:"writer_failures"`
	Peers    struct {
		URL                string
		Others             int
		Avoided            []struct{ URL, Reason string }
		Failures, Refusals int64
	}
}

func (m *Mount) status() mountStatus {
	m.T.Helper()
	var report struct{ Mounts []mountStatus }
	Check(m.T, json.Unmarshal([]byte(MustCLI(m.T, "status", "--json", "--cache-dir", m.CacheDir)), &report))
	for _, mount := range report.Mounts {
		if mount.PID == m.PID() {
			return mount
		}
	}
	m.T.Fatal("status does not list the mount")
	return mountStatus{}
}

// PassthroughOpens returns how many opens the kernel has gone on to read by itself.
func (m *Mount) PassthroughOpens() int64 { return m.status().PassthroughOpens }

// Cluster returns how the mount stands as a member.
func (m *Mount) Cluster() ClusterStatus { return m.status().Cluster }

// Traffic returns the mount's counts of bytes.
func (m *Mount) Traffic() Traffic { return m.status().Traffic }

// AwaitPeers waits until each of mounts has just the others for its peers.
func AwaitPeers(mounts ...*Mount) {
	for _, m := range mounts {
		m.T.Helper()
		Eventually(m.T, "it knows its peers", func() bool { return m.Cluster().Peers.Others == len(mounts)-1 })
	}
}

// AwaitBlobs waits until the cache has committed count blobs.
func (m *Mount) AwaitBlobs(count int) []string {
	m.T.Helper()
	Eventually(m.T, itoa(count)+" blobs are committed", func() bool { return len(Blobs(m.T, m.CacheDir)) == count })
	return Blobs(m.T, m.CacheDir)
}
