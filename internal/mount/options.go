package mount

import (
	"errors"
	"log/slog"
	"os"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountpoint"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
)

const (
	// maxRequest is the largest read or write. A spliced answer must fit a pipe
	// of 1 MiB along with its header.
	maxRequest = 512 << 10
	// maxBackground is high, so that reads which hang on one file leave room for others.
	maxBackground = 256
	// unchanging is how long metadata must be trusted for us to take the data not to change.
	unchanging = time.Hour
)

// isOpenless reports whether a mount can do without opens, and no program could tell
// for as long as the data does not change.
func isOpenless(cfg Config, readOnly bool) bool {
	p := cfg.Policy
	// Only an open can ask the source about another user's rights.
	return readOnly && !p.CloseToOpen && !p.DirectIO && p.Inval == policy.InvalMtime && p.Rules.Len() == 0 &&
		min(p.Attr, p.Entry, p.DirEntry) >= unchanging && !guardOf(cfg).Source && (cfg.Passthrough == nil || !*cfg.Passthrough)
}

func (s *server) mountOptions(cfg Config) *fuse.MountOptions {
	opts := &fuse.MountOptions{
		Name: mountpoint.Subtype, FsName: cfg.Source.Info().Name,
		Options:     []string{"nosuid", "nodev"},
		DirectMount: os.Geteuid() == 0, AllowOther: cfg.AllowOther,
		MaxWrite: maxRequest, MaxBackground: maxBackground,
		ExtraCapabilities: fuse.CAP_DIRECT_IO_ALLOW_MMAP | fuse.CAP_DONT_MASK | fuse.CAP_ATOMIC_O_TRUNC |
			// Without ASYNC_DIO, Linux 6.18 answers an io_uring read that bypasses the pages
			// and comes up short with the same bytes over and over.
			fuse.CAP_NO_EXPORT_SUPPORT | fuse.CAP_ASYNC_DIO,
		EnableLocks:              !s.openless, // a lock needs a handle
		ExplicitDataCacheControl: cfg.Policy.Inval == policy.InvalExplicit, EnableSymlinkCaching: !cfg.Policy.CloseToOpen,
		Logger: slog.NewLogLogger(cfg.Log.Handler(), slog.LevelDebug),
	}
	if !cfg.Source.Info().ListsAttrs { // or else they come for nothing
		opts.ExtraCapabilities |= fuse.CAP_READDIRPLUS_AUTO
	}
	if cfg.NoExec {
		opts.Options = append(opts.Options, "noexec")
	}
	if s.fs.ReadOnly {
		opts.Options = append(opts.Options, "ro")
	}
	if s.checksACLs() {
		opts.EnableAcl, opts.Options = true, append(opts.Options, "default_permissions")
	}
	if !cfg.AllowOther || s.fs.Guard.Source { // the source sees who writes, and clears setuid bits as it should
		opts.ExtraCapabilities |= fuse.CAP_HANDLE_KILLPRIV
	}
	if cfg.Policy.Inval == policy.InvalSize {
		opts.DisabledCapabilities |= fuse.CAP_AUTO_INVAL_DATA
	}
	// A blob on overlayfs is one layer up already, and there can be only two.
	var st unix.Statfs_t
	if unix.Statfs(cfg.Cache.Dir, &st) == nil && st.Type == unix.OVERLAYFS_SUPER_MAGIC {
		opts.MaxStackDepth = 2
	}
	return opts
}

// checksACLs reports whether the kernel checks each caller's rights. Root passes any
// check, so for root that only makes it cache ACLs.
func (s *server) checksACLs() bool { return s.fs.Guard.Kernel || s.openless && os.Geteuid() == 0 }

// whyNoPassthrough returns why the kernel cannot read blobs by itself, or "".
func (s *server) whyNoPassthrough(cfg Config, r *cachedir.Root) string {
	switch {
	case cfg.Passthrough != nil && !*cfg.Passthrough:
		return "it was turned off"
	case s.openless:
		return "opens never reach a read-only mount that trusts its metadata; --passthrough overrides"
	case cfg.Policy.DirectIO:
		return "--cache none bypasses it"
	case r != nil && r.VerifyReads:
		return "--verify-reads must see each read"
	case !s.kernel.offers(fuse.CAP_PASSTHROUGH):
		return "it needs Linux 6.9"
	}
	switch err := s.tryPassthrough(r); {
	case errors.Is(err, unix.EPERM):
		return "it needs root"
	case err != nil:
		return "the kernel refuses the cache's filesystem: " + err.Error()
	case cfg.Passthrough == nil && !cfg.Source.Info().Immutable:
		return "a file that is open in it would miss changes; --passthrough overrides"
	}
	return ""
}

// tryPassthrough returns nil too if the cache is away. The first open will tell.
func (s *server) tryPassthrough(r *cachedir.Root) error {
	if r == nil {
		return nil
	}
	file, err := r.Top.Temp(".")
	if err != nil {
		return nil
	}
	defer file.Close()
	return file.Control(func(fd int) error {
		id, err := s.kernel.Back(fd)
		if err == nil {
			s.kernel.Unback(id)
		}
		return err
	})
}
