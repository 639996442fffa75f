package vfs

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/nametree"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// An Entry is a name for a reply to the kernel, which must give it back with [FS.Forget].
type Entry struct {
	Attrs
	Node  *Node // nil for a name that the kernel may take to be missing
	Lease time.Duration
}

type claim = nametree.Claim[*Node]

// Lookup returns what has name in the folder n.
func (n *Node) Lookup(ctx context.Context, name string) (e Entry, err error) {
	if name == "." || name == ".." {
		return e, unix.ESTALE // only an NFS export asks
	}
	fs, l := n.fs, n.link(name)
	caller, _ := callerOf(ctx)
	defer fs.tree.LookedUp(l, caller.Walker)
	var proven bool
	began := time.Now()
	for try := 1; e.Node == nil && err == nil; try++ {
		e, proven, err = n.lookupOnce(ctx, l, !fs.tree.EndLease(l, caller.Walker) || try == proofTries)
	}
	switch {
	case err == nil:
		defer fs.tree.Keep(e.Node.at)()
		if proven {
			fs.tree.PrepareAdmit(l, e.Node.at, caller.Walker)
		}
		e.Node.awaitDrop()
		e.Attrs = e.Node.tell(e.Node.timeouts().Attr)
	case errors.Is(err, errStaleName):
		fs.tree.PrepareLookupRetry(l, caller.Walker)
	case errors.Is(err, unix.ENOENT) && !fs.Guard.Source:
		if e.Lease = fs.timeoutsAt(l).Negative; fs.mayBeStored(began) {
			e.Lease = min(e.Lease, outageLease)
		}
		if e.Lease > 0 {
			err = nil
		}
	}
	return e, err
}

// proofTries bounds the chase after a contested name that our own renames keep bringing leases to.
const proofTries = 4

// lookupOnce returns an entry without its attributes. Unless this is the last try, it returns
// none if the kernel's lease on a contested name has outlasted the start of the proof.
func (n *Node) lookupOnce(ctx context.Context, l link, last bool) (e Entry, proven bool, _ error) {
	fs := n.fs
	pathLock, err := fs.tree.LockPathTo(ctx, l)
	if err != nil {
		return e, false, err
	}
	defer pathLock.End()
	began := time.Now()
	c, provenAt, err := n.resolve(ctx, l)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, errUnreachable) {
		err = fs.missing(ctx, l)
	}
	if err != nil {
		return e, false, err
	}
	defer c.End()
	if proven = !provenAt.IsZero(); proven && !last && fs.tree.LeasedAt(l, provenAt) {
		return e, false, nil
	} else if !proven {
		provenAt = c.Node.Value.keepAnswer(ctx, l, began)
	}
	return fs.lease(l, c.Node.Value, nametree.Grant{Lookup: true, Proven: provenAt}), proven, nil
}

// resolve is lookup, or prove if the name is contested before or by that.
func (n *Node) resolve(ctx context.Context, l link) (c claim, provenAt time.Time, err error) {
	if err := n.guardPath(ctx, false); err != nil {
		return c, provenAt, err
	}
	caller, _ := callerOf(ctx)
	contested, writes := n.fs.tree.Contested(l.Name)
	if !contested {
		n.fs.lookups.await(ctx, l)
		if n.fs.noteUse(n.at); n.fs.nameCover(l) == 0 {
			n.noteLookup(ctx, l)
		}
		if c, err = n.lookup(ctx, l); err != nil {
			return c, provenAt, err
		}
		n.fs.tree.Passed(caller.Walker, l.Name, c.Node.Value.isSymlink())
		// A folder that has just moved here would turn the rest of this walk away.
		if contested, writes = n.fs.tree.Contested(l.Name); !contested && (!c.Node.IsFolder() || !n.fs.tree.HasStaleName(c.Node, caller.Walker)) {
			return c, provenAt, nil
		}
		defer c.End()
	}
	provenAt = time.Now()
	proven, err := n.prove(ctx, l, writes)
	if err == nil {
		n.fs.tree.Passed(caller.Walker, l.Name, proven.Node.Value.isSymlink())
	}
	return proven, provenAt, err
}

// missing returns the error for a name that its folder lacks. The caller may have meant
// another folder, which has taken that one's path. It is turned away only if that makes a
// difference, since mkdir, mknod, symlink and link do not walk again at this step.
func (fs *FS) missing(ctx context.Context, l link) error {
	caller, _ := callerOf(ctx)
	for _, path := range fs.tree.StalePaths(l, caller.Walker) {
		err := fs.fromTop(ctx, func(top source.Object) error {
			_, err := source.StatAt(ctx, top, path, source.Fresh)
			return err
		})
		if !errors.Is(err, unix.ENOENT) {
			return errStaleName
		}
	}
	return unix.ENOENT
}

func (fs *FS) timeoutsAt(l link) policy.Timeouts {
	if fs.Policy.Rules.Len() == 0 {
		return fs.Policy.Timeouts
	}
	path, _ := fs.tree.Path(l)
	return fs.Policy.For(path)
}

// nameTimeout returns how long the name l of n may be trusted.
func (n *Node) nameTimeout(l link) time.Duration {
	if n.at.IsFolder() {
		return n.fs.timeoutsAt(l).DirEntry
	}
	return n.fs.timeoutsAt(l).Entry
}

// lease counts an entry for n under the name l, and returns that without its attributes.
func (fs *FS) lease(l link, n *Node, g nametree.Grant) Entry {
	if _, _, at := fs.tree.Child(l); g.Proven.IsZero() && !fs.Guard.Source {
		g.Lease = max(fs.left(time.Since(at), n.nameTimeout(l)), fs.nameCover(l))
	}
	fs.tree.Tell(l, n.at, g)
	return Entry{Node: n, Lease: g.Lease}
}

// entry is lease with the attributes, for a name that the kernel has not looked up.
func (fs *FS) entry(l link, n *Node) Entry {
	e := fs.lease(l, n, nametree.Grant{})
	e.Attrs = n.tell(n.timeouts().Attr)
	return e
}

// madeEntry is entry for a name that we have just made. The kernel takes those attributes whatever came between.
func (fs *FS) madeEntry(l link, n *Node) Entry {
	e := fs.entry(l, n)
	n.file.Forced(e.Size)
	return e
}

// lookup finds what has the name l in n. The caller holds a path lock to l, and ends the claim.
func (n *Node) lookup(ctx context.Context, l link) (c claim, err error) {
	if c, answered, err := n.lookupTrusted(ctx, l); answered {
		return c, err
	} else if c, answered := n.assume(l); answered {
		return c, nil
	} else if n.lacks(ctx, l) {
		return c, unix.ENOENT
	}
	return n.lookupAtSource(ctx, l)
}

func (n *Node) lookupAtSource(ctx context.Context, l link) (c claim, _ error) {
	seen := n.fs.files.Asking()
	err := n.with(ctx, false, func(dir source.Object) (err error) {
		c, err = n.lookupIn(ctx, dir, l)
		return err
	})
	return c, n.lookedUp(ctx, l, seen, err)
}

// lookupTrusted is lookup by what we have been told before, where that will do.
func (n *Node) lookupTrusted(ctx context.Context, l link) (c claim, answered bool, _ error) {
	if n.fs.Delegates && n.allows(ctx, unix.X_OK) {
		if c, answered = n.recallCovered(l); answered && !c.Node.Value.isSpecial() {
			return c, true, nil
		} else if answered {
			c.End()
		}
	}
	if c, answered = n.recall(ctx, l); answered || !n.fs.MetaCache {
		return c, answered, nil
	}
	if path, rooted := n.fs.tree.Path(l); rooted && n.allows(ctx, unix.X_OK) {
		return n.lookupRemembered(ctx, l, path)
	}
	return c, false, nil
}

// lookedUp follows a look-up that began with seen, and returns its error.
func (n *Node) lookedUp(ctx context.Context, l link, seen source.Observation, err error) error {
	missing := errors.Is(err, unix.ENOENT)
	// Under a folder with a stale name, the node keeps this name for now: Tree.PrepareLookupRetry
	// tells by that whether the kernel may have it.
	if known, _, _ := n.fs.tree.Child(l); missing && known != nil && n.admit(ctx) == nil {
		known.Value.lose(l, seen.Stamp)
	}
	if _, program := callerOf(ctx); missing && program {
		n.missed(ctx)
	}
	if err == nil || missing {
		n.granted(ctx, unix.X_OK, seen.At)
	}
	return err
}

// aheadLife is how long a look-up that was made ahead answers for the kernel's, where that may be all that we hear of
// an open with O_EXCL. FUSE does not say what a look-up is for.
const aheadLife = 200 * time.Millisecond

// recall answers from the tree, if the source has confirmed the name recently enough
// and the kernel has not been told. When it asks all the same, it wants the truth.
func (n *Node) recall(ctx context.Context, l link) (claim, bool) {
	fs := n.fs
	known, _, at := fs.tree.Child(l)
	if known == nil {
		return claim{}, false
	}
	child, release := known.Value, fs.ahead.take(known.Value)
	if release != nil {
		defer release()
	}
	if !fs.trusting() && !fs.ReadOnly && time.Since(at) > aheadLife {
		return claim{}, false
	}
	if release == nil && (!fs.MetaCache && (!fs.Guard.Source || !fs.trusting()) || !child.isRecent()) ||
		!fs.lasts(time.Since(at), child.nameTimeout(l)) || child.isSpecial() || !n.allows(ctx, unix.X_OK) {
		return claim{}, false
	}
	return fs.tree.ClaimChild(l, known)
}

// lookupRemembered answers with MetaCache for a name that has no node.
func (n *Node) lookupRemembered(ctx context.Context, l link, path string) (c claim, answered bool, _ error) {
	fs, seen := n.fs, n.fs.files.Asking()
	if known, _, _ := fs.tree.Child(l); known != nil {
		return c, false, nil
	}
	answer := fs.metadata.Ask(path, func() (a policy.Answer, keep bool) {
		a.Err = n.with(ctx, false, func(dir source.Object) (err error) {
			a.Attr, err = source.StatAt(ctx, dir, l.Name, source.Fresh)
			return err
		})
		// A file with several names can change through another.
		return a, !fs.mayBeStored(seen.At) && (a.Err == nil && !a.Attr.HasOtherNames() || errors.Is(a.Err, unix.ENOENT))
	})
	if seen.Attr = answer.Attr; answer.Err != nil {
		return c, true, answer.Err
	} else if seen.Type() == unix.S_IFIFO || seen.Type() == unix.S_IFSOCK {
		return c, false, nil
	}
	if c = fs.claim(l, seen); !c.New {
		c.End()
	}
	return c, c.New, nil
}

// lookupIn is lookup in dir, which is n at the source.
func (n *Node) lookupIn(ctx context.Context, dir source.Object, l link) (claim, error) {
	fs, seen := n.fs, n.fs.files.Asking()
	if fs.info.RemembersNames && fs.delegation(n.at) != nil { // opens will rest on the answer
		source.Doubt(ctx, dir, l.Name)
	}
	o, err := dir.Find(ctx, l.Name)
	if err != nil {
		return claim{}, err
	}
	defer source.Release(o)
	// With close-to-open, no data rests on a look-up, so the source's own cache may answer.
	known, stamp, _ := fs.tree.Child(l)
	freshness := source.Recent
	if fs.info.Local == "" || known != nil && (fs.trusting() || fs.delegation(known) != nil) || fs.delegation(n.at) != nil {
		freshness = source.Fresh
	}
	if known != nil {
		known.Value.file.Settle(ctx)
	}
	if seen.Attr, err = o.Stat(ctx, freshness); err == nil {
		err = fs.guardSpecial(ctx, o, seen.Attr)
	}
	if err != nil {
		return claim{}, err
	}
	if freshness != source.Fresh {
		c := fs.claim(l, seen)
		if c.New {
			return c, nil
		} else if c.Node == known && c.Node.Value.file.Matches(seen.Attr) {
			if known.Value.takesRecent() {
				known.Value.file.Renew(seen)
			}
			seen.Stamp = stamp // such an answer overrules no other
			fs.tree.Confirm(l, c.Node, seen)
			return c, nil
		}
		c.End()
		if seen.Attr, err = o.Stat(ctx, source.Fresh); err != nil {
			return claim{}, err
		}
	}
	return fs.enterSeen(ctx, l, seen, o), nil
}

func (fs *FS) claim(l link, seen source.Observation) claim {
	return fs.tree.Claim(l, seen, func(at *nodeAt) *Node {
		n := fs.newNode(seen)
		n.at = at
		return n
	})
}

// enterSeen returns the node of o, which the server has shown at l.
func (fs *FS) enterSeen(ctx context.Context, l link, seen source.Observation, o source.Object) claim {
	c, _ := fs.enter(l, seen, func(n *Node, isNew bool) bool { return isNew || n.observe(ctx, seen, o) == nil })
	return c
}

// enter returns the node for the file that was seen at l, which is the first that is
// takes it for its own. If a later look has shown another file there, it returns that
// one's node instead, and false.
func (fs *FS) enter(l link, seen source.Observation, is func(n *Node, isNew bool) bool) (claim, bool) {
	for {
		c := fs.claim(l, seen)
		n := c.Node.Value
		switch {
		case (c.New || c.Named || n.file.Recognizes(seen.Attr)) && is(n, c.New):
			fs.tree.Confirm(l, c.Node, seen)
			n.searched.Store(false)
			return c, true
		case c.Outdated, c.New:
			return c, false
		case c.Named:
			n.lose(l, seen.Stamp)
		default:
			fs.tree.Disown(c.Node)
		}
		c.End()
	}
}
