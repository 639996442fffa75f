package nametree

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"
)

// A PathLock holds the paths to some nodes still: until it ends, this mount renames
// and deletes nothing along them. Other clients of the source still can.
//
// A new path lock waits for a [Move], which waits for the path locks before it. So a
// goroutine that holds a path lock must not ask for another, nor wait for one that does.
type PathLock[T any] struct {
	tree    *Tree[T]
	through []*Node[T]
}

// ancestry adds n and all the folders above any of its names to nodes.
func ancestry[T any](nodes []*Node[T], n *Node[T]) []*Node[T] {
	for ; n != nil && !slices.Contains(nodes, n); n = n.parent().Dir {
		nodes = append(nodes, n)
		for i := 1; i < len(n.names); i++ {
			nodes = ancestry(nodes, n.names[i].Dir)
		}
	}
	return nodes
}

// LockPaths holds the paths to nodes.
func (t *Tree[T]) LockPaths(ctx context.Context, nodes ...*Node[T]) (PathLock[T], error) {
	return t.hold(ctx, func() (through []*Node[T]) {
		for _, n := range nodes {
			through = ancestry(through, n)
		}
		return through
	})
}

// LockPathTo holds the path to a name, whether or not a node has it.
func (t *Tree[T]) LockPathTo(ctx context.Context, l Link[T]) (PathLock[T], error) {
	return t.hold(ctx, func() []*Node[T] { return ancestry(ancestry(nil, l.Dir), t.childLocked(l)) })
}

func isMoving[T any](n *Node[T]) bool { return n != nil && n.moving }

func (t *Tree[T]) hold(ctx context.Context, trace func() []*Node[T]) (PathLock[T], error) {
	for {
		t.mu.Lock()
		r := PathLock[T]{t, trace()}
		if !slices.ContainsFunc(r.through, isMoving) {
			r.takeLocked()
			t.mu.Unlock()
			return r, nil
		}
		if err := t.waitUnlock(ctx); err != nil {
			return PathLock[T]{}, err
		}
	}
}

func (r PathLock[T]) takeLocked() {
	for _, n := range r.through {
		n.pathLocks++
	}
}

// End ends the path lock.
func (r PathLock[T]) End() {
	r.tree.mu.Lock()
	defer r.tree.mu.Unlock()
	for _, n := range r.through {
		r.tree.leaveLocked(n)
	}
}

func (t *Tree[T]) leaveLocked(n *Node[T]) {
	if n.pathLocks--; n.pathLocks == 0 {
		if n.moving {
			t.changed.Broadcast()
		}
		t.pruneLocked(n)
	}
}

// Keep keeps n in the tree until release is called, and holds up no move. The
// caller has a path lock or a claim to n.
func (t *Tree[T]) Keep(n *Node[T]) (release func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.keepLocked(n)
}

func (t *Tree[T]) keepLocked(n *Node[T]) (release func()) {
	n.keeps++
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		n.keeps--
		t.pruneLocked(n)
	}
}

// waitUnlock lets go of t.mu, and waits for a path lock or a move to end.
func (t *Tree[T]) waitUnlock(ctx context.Context) error {
	changed := t.changed.Next()
	t.mu.Unlock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// A Move is the sole right to change some names, with a path lock to their folders.
type Move[T any] struct {
	// Nodes have the names, and are nil for those that the tree lacks.
	Nodes []*Node[T]
	above PathLock[T]
}

// Move waits until no path lock leads through the nodes that have links, and keeps
// new path locks waiting until it ends.
func (t *Tree[T]) Move(ctx context.Context, links ...Link[T]) (Move[T], error) {
	for {
		t.mu.Lock()
		m := Move[T]{above: PathLock[T]{tree: t}}
		for _, l := range links {
			m.above.through, m.Nodes = ancestry(m.above.through, l.Dir), append(m.Nodes, t.childLocked(l))
		}
		if slices.ContainsFunc(m.Nodes, func(n *Node[T]) bool { return slices.Contains(m.above.through, n) }) {
			t.mu.Unlock()
			return Move[T]{}, unix.EINVAL // a folder into itself
		}
		if !slices.ContainsFunc(m.above.through, isMoving) && !slices.ContainsFunc(m.Nodes, isMoving) {
			m.above.takeLocked()
			m.setMovingLocked(true)
			t.mu.Unlock()
			return m, m.drain(ctx)
		}
		if err := t.waitUnlock(ctx); err != nil {
			return Move[T]{}, err
		}
	}
}

func (m Move[T]) setMovingLocked(moving bool) {
	for _, n := range m.Nodes {
		if n != nil {
			n.moving = moving
		}
	}
}

func (m Move[T]) drain(ctx context.Context) error {
	t := m.above.tree
	for {
		t.mu.Lock()
		if !slices.ContainsFunc(m.Nodes, func(n *Node[T]) bool { return n != nil && n.pathLocks > 0 }) {
			t.mu.Unlock()
			return nil
		}
		if err := t.waitUnlock(ctx); err != nil {
			m.End()
			return err
		}
	}
}

// End ends the move.
func (m Move[T]) End() {
	t := m.above.tree
	t.mu.Lock()
	m.setMovingLocked(false)
	for _, n := range m.Nodes {
		if n != nil {
			t.pruneLocked(n)
		}
	}
	t.changed.Broadcast()
	t.mu.Unlock()
	m.above.End()
}
