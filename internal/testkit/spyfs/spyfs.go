// Package spyfs mounts a folder as a stand-in for a network filesystem. It
// counts requests, and can delay, fail or hang them.
package spyfs

import (
	"io"
	"log"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountpoint"
)

// An Op is a kind of request.
type Op int

// The kinds that are told apart.
const (
	Lookup Op = iota
	GetAttr
	Open
	Read
	Write
	Flush
	Fsync
	List
	Other
	ops
)

// A Hook runs before each request on the file called name. It may block, and
// an errno that it returns is the answer.
type Hook func(op Op, name string) syscall.Errno

// Options say how the filesystem behaves.
type Options struct {
	Delay time.Duration // before each request that would cross the network
	// Timeout is how long the kernel may cache its names and attributes.
	Timeout time.Duration
	// WholeSeconds cuts timestamps down as SFTP does.
	WholeSeconds bool
	// EmptyStatfs leaves all figures out of statfs.
	EmptyStatfs bool
	AllowOther  bool
	// ChecksRights has it go by the modes, where it would let everyone do anything.
	ChecksRights bool
	// ListsAttrs has a listing bring the attributes of its entries along, as NFS and SMB do.
	ListsAttrs bool
	// ByHandle has a node stay with its file, as on NFS, where others go by its path.
	// Such a filesystem has only regular files and folders, and no xattrs.
	ByHandle bool
}

// An FS is one mount.
type FS struct {
	fuse.RawFileSystem
	Dir string

	opts      Options
	server    *fuse.Server
	names     sync.Map // node ID to name
	hook      atomic.Pointer[Hook]
	counts    [ops]atomic.Int64
	bytesRead atomic.Int64
	heldReads atomic.Pointer[chan struct{}]
	nextAttrs atomic.Pointer[func()]
}

// Mount mounts the folder served on dir.
func Mount(served, dir string, opts Options) (*FS, error) {
	root, err := fs.NewLoopbackRoot(served)
	if opts.ByHandle {
		root, err = newHandleRoot(served)
	}
	if err != nil {
		return nil, err
	}
	mountOpts := fuse.MountOptions{
		Name: "spyfs", FsName: "spy:" + served, DirectMount: os.Geteuid() == 0, AllowOther: opts.AllowOther,
		DisableReadDirPlus: !opts.ListsAttrs, DisabledCapabilities: fuse.CAP_PASSTHROUGH, DisableSplice: true,
		Logger: log.New(io.Discard, "", 0),
	}
	if opts.ChecksRights {
		mountOpts.Options = []string{"default_permissions"}
	}
	nodes := fs.NewNodeFS(root, &fs.Options{
		MountOptions: mountOpts, AttrTimeout: &opts.Timeout, EntryTimeout: &opts.Timeout, NullPermissions: true,
	})
	s := &FS{RawFileSystem: nodes, Dir: dir, opts: opts}
	if _, err := mountpoint.Connect(func() (err error) {
		s.server, err = fuse.NewServer(s, dir, &mountOpts)
		return err
	}); err != nil {
		return nil, err
	}
	go s.server.Serve()
	return s, s.server.WaitMount()
}

// Unmount unmounts, unless a file is open.
func (s *FS) Unmount() error { return s.server.Unmount() }

// SetHook installs hook, or none if that is nil.
func (s *FS) SetHook(hook Hook) { s.hook.Store(&hook) }

// HoldReads keeps back the answers to reads, after they have been read, until release is called.
func (s *FS) HoldReads() (release func()) {
	gate := make(chan struct{})
	s.heldReads.Store(&gate)
	return func() { close(gate) }
}

// HoldNextAttrs does the same to the next answer that has attributes.
func (s *FS) HoldNextAttrs() (caught <-chan struct{}, release func()) {
	arrived, gate := make(chan struct{}), make(chan struct{})
	s.nextAttrs.Store(new(func() {
		close(arrived)
		<-gate
	}))
	return arrived, func() { close(gate) }
}

// Count returns how many requests of the given kinds, or of all kinds, have come.
func (s *FS) Count(kinds ...Op) (n int64) {
	for op := range ops {
		for _, kind := range kinds {
			if kind == op {
				n += s.counts[op].Load()
			}
		}
		if len(kinds) == 0 {
			n += s.counts[op].Load()
		}
	}
	return n
}

// BytesRead returns how much file data has been served.
func (s *FS) BytesRead() int64 { return s.bytesRead.Load() }

// serve counts, delays and hooks a request about node, then has next answer it.
func (s *FS) serve(op Op, node uint64, next func() fuse.Status) fuse.Status {
	name, _ := s.names.Load(node)
	text, _ := name.(string)
	return s.serveName(op, text, next)
}

func (s *FS) serveName(op Op, name string, next func() fuse.Status) fuse.Status {
	s.counts[op].Add(1)
	if s.opts.Delay > 0 {
		time.Sleep(s.opts.Delay)
	}
	if hook := s.hook.Load(); hook != nil && *hook != nil {
		if errno := (*hook)(op, name); errno != 0 {
			return fuse.Status(errno)
		}
	}
	return next()
}

func (s *FS) coarsen(a *fuse.Attr) {
	if s.opts.WholeSeconds {
		a.Ctime, a.Ctimensec, a.Mtimensec = a.Mtime, 0, 0
	}
}
