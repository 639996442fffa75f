package vfs

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A Guard says who checks the rights of users other than the one who has mounted.
// The zero value is for a mount that lets none in.
type Guard struct {
	// Source says that each call to the source is made as its caller. The kernel
	// then gets no lease on any name, since it would share that between users.
	Source bool
	// Kernel says that the kernel checks modes and POSIX ACLs.
	Kernel bool
}

// sharesNames reports whether all who may list a folder see the same names. A server with rules of its own may show each user others.
func (g Guard) sharesNames() bool { return !g.Source || g.Kernel }

// GuardFor returns the Guard of a mount that lets other users in. Only root can act as them.
func GuardFor(rights source.Rights, root bool) Guard {
	acts := root && rights != source.OneLogin
	return Guard{Source: acts, Kernel: !acts || rights == source.ModeBits}
}

// A Caller is the process behind a request.
type Caller struct {
	nametree.Walker
	Umask uint32
	// Credentials is nil if the mount lets no other user in.
	Credentials *source.Credentials
}

type callerKey struct{}

// Context returns the context for a request of the kernel. The mount's own work has
// no Caller, and is never turned away.
func (fs *FS) Context(ctx context.Context, caller Caller) context.Context {
	acting := source.Caller{Umask: caller.Umask}
	if fs.Guard.Source {
		acting.Credentials = caller.Credentials
	}
	return source.WithCaller(context.WithValue(ctx, callerKey{}, caller), acting)
}

func callerOf(ctx context.Context) (caller Caller, ok bool) {
	caller, ok = ctx.Value(callerKey{}).(Caller)
	return caller, ok
}

// maxGrants bounds their memory to about 20 MiB.
const maxGrants = 100_000

// grants remember what the source has let each user do, on a mount that trusts its
// metadata. One lasts as long as attributes do, and only while those stay the same.
type grants struct {
	mu    sync.Mutex
	given *simplelru.LRU[grantKey, grant]
}

type grantKey struct {
	node      uint64
	uid, mask uint32
}

type grant struct {
	to             *source.Credentials
	at             time.Time
	ctime          source.Time
	mode, uid, gid uint32
}

func newGrants() *grants {
	given, _ := simplelru.NewLRU[grantKey, grant](maxGrants, nil) // fails only for no size
	return &grants{given: given}
}

func (g *grants) clear() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.given.Purge()
}

func (n *Node) grantNow(creds *source.Credentials, mask uint32) (grantKey, grant) {
	attr := n.file.Attr()
	return grantKey{n.ID(), uint32(creds.UID), mask}, grant{ctime: attr.Ctime, mode: attr.Mode, uid: attr.UID, gid: attr.GID}
}

// granted notes that the source, asked at the time at, has let the caller do mask with n.
func (n *Node) granted(ctx context.Context, mask uint32, at time.Time) {
	if creds, g := source.CallerOf(ctx).Credentials, n.fs.grants; creds != nil && (n.fs.trusting() || n.delegation() != nil) {
		key, given := n.grantNow(creds, mask)
		given.to, given.at = creds, at
		g.mu.Lock()
		defer g.mu.Unlock()
		g.given.Add(key, given)
	}
}

// allows reports whether the caller may do mask with n, without asking the source.
func (n *Node) allows(ctx context.Context, mask uint32) bool {
	creds, g := source.CallerOf(ctx).Credentials, n.fs.grants
	if creds == nil {
		return mask != unix.R_OK || surelyReadable(n.file.Attr())
	}
	key, now := n.grantNow(creds, mask)
	g.mu.Lock()
	given, ok := g.given.Get(key)
	g.mu.Unlock()
	now.to, now.at = given.to, given.at
	if !ok || given != now || !given.to.Equal(creds) {
		return false
	} else if n.fs.trusting() {
		return n.fs.lasts(time.Since(given.at), n.timeouts().Attr)
	}
	return n.fs.cover(n.delegation(), time.Since(given.at)) > 0
}

// surelyReadable reports whether the mode bits show that we may read a file. If
// they do not, the source is asked, even for a hit.
func surelyReadable(attr source.Attr) bool {
	switch ownUID {
	case 0: // a server may squash root, but root can read the cache anyway
		return true
	case attr.UID:
		return attr.Mode&unix.S_IRUSR != 0
	}
	return attr.Mode&unix.S_IRGRP != 0 && attr.Mode&unix.S_IROTH != 0
}

func (n *Node) isSpecial() bool {
	kind := n.file.Attr().Type()
	return kind == unix.S_IFIFO || kind == unix.S_IFSOCK
}

// guardSpecial refuses the look-up of a FIFO or a socket that the caller may not use.
// The kernel opens those without a word to us, so no later check is possible.
func (fs *FS) guardSpecial(ctx context.Context, o source.Object, attr source.Attr) error {
	switch {
	case !fs.Guard.Source || fs.Guard.Kernel:
	case attr.Type() == unix.S_IFIFO:
		return o.Access(ctx, unix.R_OK|unix.W_OK)
	case attr.Type() == unix.S_IFSOCK:
		return o.Access(ctx, unix.W_OK)
	}
	return nil
}

// guardPath checks the caller's right to search the folders above n, where folders
// are known by their paths alone. There, a working directory passes to whatever
// folder takes its path, and the kernel checks nothing above a working directory.
func (n *Node) guardPath(ctx context.Context, fresh bool) error {
	caller, _ := callerOf(ctx)
	creds, fs := caller.Credentials, n.fs
	if !fs.Guard.Kernel || fs.info.OnDisk || fs.info.Immutable || n.file.Attr().Numbering > source.Transient ||
		creds == nil || creds.Capabilities&(1<<unix.CAP_DAC_OVERRIDE|1<<unix.CAP_DAC_READ_SEARCH) != 0 {
		return nil
	}
	for l := fs.tree.Last(n.at); l.Dir != nil; l = fs.tree.Last(l.Dir) {
		dir := l.Dir.Value
		if fresh || !dir.isRecent() {
			if err := dir.revisit(ctx); err != nil {
				return err
			}
		}
		if !maySearch(creds, dir.file.Attr()) {
			return unix.EACCES
		}
	}
	return nil
}

func maySearch(creds *source.Credentials, dir source.Attr) bool {
	switch {
	case creds.UID == int(dir.UID):
		return dir.Mode&unix.S_IXUSR != 0
	case creds.GID == int(dir.GID) || slices.Contains(creds.Groups, int(dir.GID)):
		return dir.Mode&unix.S_IXGRP != 0
	}
	return dir.Mode&unix.S_IXOTH != 0
}

// guardChange sends an open back to the kernel if that alone checks rights, and has
// done so by the attributes old, which the open has found to be outdated.
func (n *Node) guardChange(old source.Attr) error {
	now := n.file.Attr()
	if !n.fs.Guard.Kernel || n.fs.Guard.Source ||
		old.Mode == now.Mode && old.UID == now.UID && old.GID == now.GID && (old.Ctime == now.Ctime || n.fs.info.Rights == source.OneLogin) {
		return nil
	}
	if contested, _ := n.fs.tree.Contested(n.fs.tree.Last(n.at).Name); contested { // its look-up has just asked
		return nil
	}
	n.fs.Kernel.DropAttrs(n.ID())
	return errStaleName
}

// byAccess marks a grant that access(2) has given, which says less than an open does.
const byAccess = 1 << 8

// mounter stands for our own credentials in a grant.
var mounter = &source.Credentials{UID: -1}

// Access is access(2).
func (n *Node) Access(ctx context.Context, mask uint32) error {
	keeps, as, asked := n.delegation() != nil, source.As(ctx, cmp.Or(source.CallerOf(ctx).Credentials, mounter)), time.Now()
	if keeps && n.allows(as, mask|byAccess) {
		return nil
	}
	err := n.onFile(ctx, false, func(o source.Object) error { return o.Access(ctx, mask) })
	if keeps && err == nil {
		n.granted(as, mask|byAccess, asked)
	}
	return err
}
