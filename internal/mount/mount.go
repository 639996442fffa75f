package mount

import (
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

	"github.com/cespare/xxhash/v2"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/content"
	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/manage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/meta"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mountpoint"
	"github.com/cachefilesd-go/cachefilesd-go/internal/root"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

const (
	// maxRequest is the largest read or write. A spliced answer must fit a pipe
	// of 1 MiB along with its header.
	maxRequest = 512 << 10
	// maxBackground is high, so that reads which hang on one file leave room for others.
	maxBackground = 256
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
	Cache      *cache.Cache
	Volume     string // "" to derive it from the source
	Policy     meta.Policy
	ReadOnly   bool
	AllowOther bool
	NoExec     bool
	// MetaCache remembers metadata until this mount changes it.
	MetaCache bool
	Filter    Filter
	// Passthrough lets the kernel read blobs by itself. If nil, it does so unless
	// doing without opens is faster.
	Passthrough *bool
	Log         *slog.Logger
}

// A Mount is a mounted source.
type Mount struct {
	path   string
	fs     *filesystem
	cache  *cache.Cache
	volume *volume.Volume
	socket *control.Server // nil if it could not be had
	stop   context.CancelFunc
	served chan struct{}
}

// Start mounts the source, and returns when it can be used.
func Start(cfg Config) (*Mount, error) {
	info := cfg.Source.Info()
	if err := mountpoint.CheckLayout(info.Local, cfg.Cache.Dir(), cfg.Mountpoint); err != nil {
		return nil, err
	}
	top, err := cfg.Source.Stat(context.Background(), "", source.Fresh)
	if err != nil {
		return nil, fmt.Errorf("source %s: %w", info.Name, err)
	}
	m := &Mount{cache: cfg.Cache, served: make(chan struct{})}
	if m.path, err = mountpoint.Resolve(cfg.Mountpoint); err != nil {
		return nil, err
	}
	if m.volume, err = acquireVolume(cfg.Cache, cfg.Volume, info); err != nil {
		return nil, err
	}
	m.fs = &filesystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		source:        cfg.Source, policy: cfg.Policy, log: cfg.Log,
		tree: newTree(top), asking: make(chan struct{}, maxAsking),
	}
	if m.fs.shared = cfg.AllowOther; !cfg.ReadOnly {
		m.fs.writable, _ = cfg.Source.(source.Writable)
	}
	m.fs.contents = content.NewTable(m.volume, m.fs.stores)
	m.fs.filter, m.fs.sourceCaches, m.fs.prefetcher.slots = cfg.Filter, info.Local != "", make(chan struct{}, prefetchers)
	m.fs.openless = m.fs.writable == nil && m.fs.trustsListings() && !cfg.Policy.DirectIO && cfg.Policy.Rules.Len() == 0 &&
		(cfg.Passthrough == nil || !*cfg.Passthrough)
	if !m.fs.openless { // a lock needs a handle
		m.fs.locking, _ = cfg.Source.(source.Locking)
	}
	if cfg.MetaCache {
		m.fs.metadata = meta.NewCache()
	}
	m.fs.running, m.stop = context.WithCancel(context.Background())
	if err := m.serve(cfg); err != nil {
		m.stop()
		return nil, errors.Join(fmt.Errorf("mountpoint %s: %w", cfg.Mountpoint, err), m.volume.Relinquish(false))
	}
	return m, nil
}

// VolumeKey returns the volume that a source gets unless --volume names one.
func VolumeKey(info source.Info) string {
	readable := strings.Map(func(r rune) rune {
		if r <= ' ' || r > '~' || r == '/' {
			return ';'
		}
		return r
	}, info.Name)
	return fmt.Sprintf("%s,%016x", readable[:min(len(readable), 200)], xxhash.Sum64String(info.Identity+"\x00"+info.Place))
}

func acquireVolume(c *cache.Cache, key string, info source.Info) (*volume.Volume, error) {
	if key == "" {
		key = VolumeKey(info)
	}
	coherency := info.Identity
	if len(coherency) > volume.MaxCoherency {
		coherency = strconv.FormatUint(xxhash.Sum64String(coherency), 16) + coherency[:volume.MaxCoherency-16]
	}
	v, err := volume.Acquire(c, key, []byte(coherency))
	if errors.Is(err, volume.ErrBusy) {
		err = fmt.Errorf("%w; for a second mount of this source, give it its own --volume NAME", err)
	}
	return v, err
}

func (m *Mount) serve(cfg Config) error {
	if err := errors.Join(mountpoint.CheckAllowOther(cfg.AllowOther), mountpoint.Prepare(m.path)); err != nil {
		return err
	}
	r := inner.Of[root.Service](cfg.Cache).Root()
	server, err := fuse.NewServer(m.fs, m.path, m.fs.mountOptions(cfg))
	if err != nil {
		return fmt.Errorf("mounting failed: %s", strings.TrimSpace(err.Error()))
	}
	mountpoint.KeepFromChildren()
	if m.fs.passthrough.off = "it was turned off"; cfg.Passthrough == nil || *cfg.Passthrough {
		m.fs.passthrough.off = m.fs.probePassthrough(r)
	}
	go func() {
		defer close(m.served)
		server.Serve()
	}()
	if err := server.WaitMount(); err != nil {
		return errors.Join(err, mountpoint.Detach(m.path, true))
	}
	info, err := mountpoint.Top(m.path)
	if err == nil && info != nil {
		bdi := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", info.Major, info.Minor)
		_ = os.WriteFile(bdi, []byte(strconv.Itoa(readAheadKB)), 0) // needs root, and is only for speed
		m.socket, err = control.ServeAbstract(manage.NewSocket(info), m.answer)
	}
	if m.socket == nil {
		cfg.Log.Warn("status, warm, evict and pin cannot reach this mount", "cause", err)
	}
	return nil
}

func (fs *filesystem) mountOptions(cfg Config) *fuse.MountOptions {
	opts := &fuse.MountOptions{
		Name: mountpoint.Subtype, FsName: cfg.Source.Info().Name,
		Options:     []string{"nosuid", "nodev"},
		DirectMount: os.Geteuid() == 0,
		MaxWrite:    maxRequest, MaxBackground: maxBackground,
		ExtraCapabilities: fuse.CAP_READDIRPLUS_AUTO | fuse.CAP_DIRECT_IO_ALLOW_MMAP | fuse.CAP_DONT_MASK | fuse.CAP_ATOMIC_O_TRUNC,
		EnableLocks:       fs.locking != nil, ExplicitDataCacheControl: cfg.Policy.Inval == meta.InvalExplicit,
		Logger: slog.NewLogLogger(cfg.Log.Handler(), slog.LevelDebug),
	}
	if cfg.NoExec {
		opts.Options = append(opts.Options, "noexec")
	}
	if fs.writable == nil {
		opts.Options = append(opts.Options, "ro")
	}
	if opts.AllowOther = cfg.AllowOther; fs.checksACLs() {
		opts.EnableAcl, opts.Options = true, append(opts.Options, "default_permissions")
	}
	opts.EnableSymlinkCaching = !cfg.Policy.CloseToOpen
	if cfg.Policy.Inval == meta.InvalSize {
		opts.DisabledCapabilities |= fuse.CAP_AUTO_INVAL_DATA
	}
	// A blob on overlayfs is one layer up already, and there can be only two.
	var st unix.Statfs_t
	if unix.Statfs(cfg.Cache.Dir(), &st) == nil && st.Type == unix.OVERLAYFS_SUPER_MAGIC {
		opts.MaxStackDepth = 2
	}
	return opts
}

// checksACLs reports whether the kernel checks each caller's rights, on hits as
// on misses. Root passes any check, so for root that only makes it cache ACLs.
func (fs *filesystem) checksACLs() bool { return fs.shared || fs.openless && os.Geteuid() == 0 }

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
	m.stop()
	for _, h := range slices.AppendSeq(m.fs.borrowedFiles.recall(), maps.Values(m.fs.files.drain())) {
		m.fs.work.Go(func() { m.fs.release(h) })
	}
	if tasks.Wait(m.fs.work.Idle(), closePatience) {
		tasks.Wait(m.fs.contents.Closed(), closePatience)
	}
	return unmountErr, m.volume.Relinquish(false)
}
