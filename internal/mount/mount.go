package mount

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/fscache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster/peer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountpoint"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/offline"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/operator"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/vfs"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

const (
	// readAheadKB is the kernel's read-ahead, which only root can raise from 128.
	// A page fault reads this much, so more would fetch too much for a lone one.
	readAheadKB = 1024
	// closePatience is how long unmounting waits for a source that does not answer.
	closePatience = 3 * time.Second
)

// Config says what to mount.
type Config struct {
	Source     source.Source
	Mountpoint string
	Cache      cache.Config
	Volume     string // "" to derive it from the source
	Policy     policy.Policy
	ReadOnly   bool
	AllowOther bool
	NoExec     bool
	// MetaCache remembers metadata until this mount changes it.
	MetaCache bool
	Filter    Filter
	// MaxMemory bounds the memory of the whole process, in bytes. 0 is DefaultMaxMemory.
	MaxMemory int64
	// Passthrough lets the kernel read blobs by itself. If nil, it does so only where
	// no program could tell.
	Passthrough *bool
	Log         *slog.Logger
	// Offline, if not nil, has the mount serve what is stored while the source is away.
	Offline *offline.Options
	// Cluster, if not nil, makes the mount a member.
	Cluster *ClusterConfig
	// Troubles hears of the source's errors.
	Troubles *source.Troubles
}

// A Filter says which files are stored: those that match no Exclude pattern, and
// an Include pattern if there is any.
type Filter struct{ Include, Exclude policy.Patterns }

func (f *Filter) stores(path string) bool {
	_, excluded := f.Exclude.Match(path)
	_, included := f.Include.Match(path)
	return !excluded && (included || f.Include.Len() == 0)
}

// A Mount is a mounted source.
type Mount struct {
	path           string
	server         *server
	client         *fscache.Client
	offline        *offline.Source // nil unless it may go offline
	member         *member
	peers          *peer.Node      // nil unless it has any
	socket         *control.Server // nil if it could not be had
	passthroughOff string          // the reason, or "" if it is on
	stop           context.CancelFunc
	served         chan struct{}
}

func guardOf(cfg Config) vfs.Guard {
	if !cfg.AllowOther {
		return vfs.Guard{}
	}
	return vfs.GuardFor(cfg.Source.Info().Rights, os.Geteuid() == 0)
}

// Start mounts the source, and returns when it can be used.
func Start(cfg Config) (_ *Mount, err error) {
	info := cfg.Source.Info()
	if err := mountpoint.CheckLayout(info.Local, cfg.Cache.Dir, cfg.Mountpoint); err != nil {
		return nil, err
	}
	m := &Mount{served: make(chan struct{})}
	if m.path, err = mountpoint.Resolve(cfg.Mountpoint); err != nil {
		return nil, err
	}
	if m.peers, err = listenForPeers(cfg); err != nil {
		return nil, err
	}
	if m.client, err = openClient(cfg); err != nil {
		m.closePeers()
		return nil, err
	}
	if cfg.Offline != nil {
		m.offline = offline.New(cfg.Source, m.client.Volume(), *cfg.Offline, guardOf(cfg).Kernel, cfg.Log)
		cfg.Source = m.offline
	}
	readOnly := cfg.ReadOnly || info.Immutable
	s := &server{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), log: cfg.Log, troubles: cfg.Troubles,
		asking: make(chan struct{}, maxAsking), callers: newCallers(), openless: isOpenless(cfg, readOnly),
	}
	m.server = s
	s.running, m.stop = context.WithCancel(context.Background())
	s.kernel = &kernel{measurer: newMeasurer(m.path, s.running.Done())}
	serving := vfs.Config{
		Source: cfg.Source, Offline: m.offline, Contents: content.NewFiles(m.client, cfg.Filter.stores, info, m.peers), Kernel: s.kernel, Policy: cfg.Policy,
		ReadOnly: readOnly, Guard: guardOf(cfg), MetaCache: cfg.MetaCache, Log: cfg.Log,
	}
	mounted := make(chan struct{})
	m.member = newMember(cfg, m.path, m.peers, &serving)
	if s.fs, err = vfs.New(s.running, serving); err == nil {
		err = m.member.start(s.fs, m.client.Volume(), mounted)
	}
	if err == nil {
		if err = m.serve(cfg); err == nil {
			if close(mounted); m.peers != nil {
				m.member.servePeers()
			}
			return m, nil
		}
		err = fmt.Errorf("mountpoint %s: %w", cfg.Mountpoint, err)
	} else if m.offline != nil && errors.Is(err, source.ErrAway) {
		err = fmt.Errorf("%w, and the cache no longer has its top folder; mount it when it is back, and pin what you need", err)
	}
	m.closePeers()
	if m.stop(); s.fs != nil {
		tasks.Wait(s.fs.Close(), closePatience)
	}
	return nil, errors.Join(err, m.closeCache())
}

func (m *Mount) closePeers() {
	if m.peers != nil {
		m.peers.Close()
	}
}

// closeCache leaves the cluster too.
func (m *Mount) closeCache() (err error) {
	if m.member.close(); m.offline != nil {
		err = m.offline.Close()
	}
	return errors.Join(err, m.client.Close())
}

func (m *Mount) serve(cfg Config) error {
	if err := errors.Join(mountpoint.CheckAllowOther(cfg.AllowOther), mountpoint.Prepare(m.path)); err != nil {
		return err
	}
	s := m.server
	var connection *fuse.Server
	fd, err := mountpoint.Connect(func() (err error) {
		connection, err = fuse.NewServer(s, m.path, s.mountOptions(cfg))
		return err
	})
	if err != nil {
		return fmt.Errorf("mounting failed: %s", strings.TrimSpace(err.Error()))
	}
	if own, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0); err == nil {
		s.kernel.device = os.NewFile(uintptr(own), "/dev/fuse")
	}
	if m.passthroughOff = s.whyNoPassthrough(cfg, inner.Of(m.client.Cache()).Root()); m.passthroughOff == "" {
		s.fs.EnablePassthrough()
	}
	if cfg.AllowOther && !s.fs.Guard.Source && cfg.Source.Info().Rights == source.ServerRules {
		cfg.Log.Warn("only root can ask the source about other users' rights; they are checked by modes and POSIX ACLs alone")
	}
	for _, caveat := range s.fs.Caveats() {
		cfg.Log.Warn(caveat)
	}
	go func() {
		defer close(m.served)
		if connection.Serve(); s.kernel.device != nil {
			_ = s.kernel.device.Close() // it holds nothing
		}
	}()
	if err := connection.WaitMount(); err != nil {
		return errors.Join(err, mountpoint.Detach(m.path, true))
	}
	go s.holdMemory(cmp.Or(cfg.MaxMemory, DefaultMaxMemory))
	info, err := mountpoint.Top(m.path)
	if err == nil && info != nil {
		bdi := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", info.Major, info.Minor)
		_ = os.WriteFile(bdi, []byte(strconv.Itoa(readAheadKB)), 0) // needs root, and is only for speed
		o := operator.Operator{FS: s.fs, Client: m.client, Status: m.Status, Credentials: s.callers.ofPeer}
		if m.member != nil {
			o.EvictEverywhere = m.member.evict
		}
		m.socket, err = control.ServeAbstract(admin.NewSocket(info), s.fs.Guard.Source, o.Answer)
	}
	if m.socket == nil {
		cfg.Log.Warn("status, warm, evict and pin cannot reach this mount", "cause", err)
	}
	return nil
}

// Status describes the mount.
func (m *Mount) Status() admin.Status {
	stats, fs := m.client.Cache().Stats(), m.server.fs
	s := admin.Status{
		Mountpoint: m.path, Source: fs.Source.Info().Name, CacheDir: m.client.Cache().Dir(), Volume: m.client.Volume().Key(),
		PID: os.Getpid(), CacheState: string(m.client.Cache().State()),
		BytesFromCache: stats.HitBytes, BytesFromSource: stats.FetchedBytes, BytesStored: stats.StoredBytes, BytesDropped: stats.DroppedBytes,
		Misses: stats.Misses, Opens: fs.Opens(), Cluster: m.member.status(),
		Passthrough: m.passthroughOff == "", PassthroughOff: m.passthroughOff,
		LastSourceError: m.server.troubles.Last(), Caveats: append([]string{}, fs.Caveats()...),
	}
	if s.PassthroughOpens, s.PassthroughFileBytes = fs.Passthrough(); m.offline != nil {
		phase := m.offline.Phase()
		s.SourceState = &admin.SourceState{State: string(phase.State), Since: phase.Since, Reason: phase.Reason, Outages: phase.Outages}
	}
	if m.peers != nil {
		s.BytesFromPeers, s.BytesToPeers = inner.Of(m.client.Cache()).Counters().PeerBytes.Load(), m.peers.Sent()
	}
	if all := stats.HitBytes + stats.FetchedBytes + s.BytesFromPeers; all > 0 {
		s.HitRatio = new(float64(stats.HitBytes) / float64(all))
	}
	return s
}

// Client returns the cache, its keeper and the mount's volume.
func (m *Mount) Client() *fscache.Client { return m.client }

// Unmounted is closed when the kernel has ended the mount.
func (m *Mount) Unmounted() <-chan struct{} { return m.served }

// Close unmounts, even if files are open, and commits what is cached.
func (m *Mount) Close() (unmountErr, commitErr error) {
	if m.socket != nil {
		m.socket.Unlisten() // first, since the next mount may get our device number
	}
	if !tasks.Closed(m.served) {
		if info, _ := mountpoint.Top(m.path); info != nil && info.FSType == mountpoint.FSType {
			unmountErr = mountpoint.Detach(m.path, false)
		}
		tasks.Wait(m.served, closePatience/10)
	}
	s := m.server
	m.closePeers()
	s.fs.AwaitFollowed(closePatience)
	m.stop()
	for _, h := range slices.AppendSeq(s.sharedFiles.drain(), maps.Values(s.files.drain())) {
		h.CloseSoon()
	}
	for _, d := range slices.AppendSeq(s.sharedDirs.drain(), maps.Values(s.dirs.drain())) {
		d.Close()
	}
	if tasks.Wait(s.fs.Close(), closePatience) {
		tasks.Wait(s.fs.Contents.Closed(), closePatience)
	}
	return unmountErr, m.closeCache()
}
