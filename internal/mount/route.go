package mount

import (
	"context"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// A route is the path to a file, held still: until it ends, this mount renames
// and deletes nothing along it. Other clients of the source still can.
type route struct {
	tree    *tree
	path    string
	last    link // the path's last step; zero for the top
	through []*file
}

// traceLocked returns the route that ends in the step l, or the top's if l is zero.
func (t *tree) traceLocked(l link) *route {
	r := &route{tree: t, last: l}
	var names []string
	for l.dir != nil {
		names = append(names, l.name)
		r.through = append(r.through, l.dir)
		l = l.dir.firstLink()
	}
	slices.Reverse(names)
	r.path = strings.Join(names, "/")
	return r
}

func (f *file) firstLink() link {
	if len(f.links) == 0 {
		return link{}
	}
	return f.links[0]
}

// hold waits until nothing on the route that trace gives is moving, and holds it.
func (t *tree) hold(ctx context.Context, trace func() *route) (*route, error) {
	for {
		t.mu.Lock()
		r := trace()
		if !slices.ContainsFunc(r.through, func(f *file) bool { return f.moving }) {
			r.takeLocked()
			t.mu.Unlock()
			return r, nil
		}
		if err := t.waitUnlock(ctx); err != nil {
			return nil, err
		}
	}
}

func (r *route) takeLocked() {
	for _, f := range r.through {
		f.routes++
	}
}

// waitUnlock lets go of t.mu, and waits for a route or a move to end.
func (t *tree) waitUnlock(ctx context.Context) error {
	changed := t.changed.Next()
	t.mu.Unlock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// routeTo holds the route to f.
func (t *tree) routeTo(ctx context.Context, f *file) (*route, error) {
	return t.hold(ctx, func() *route {
		r := t.traceLocked(f.firstLink())
		r.through = append(r.through, f)
		return r
	})
}

// routeIn holds the route to name in dir, whether or not that exists.
func (t *tree) routeIn(ctx context.Context, dir *file, name string) (*route, error) {
	return t.hold(ctx, func() *route {
		r := t.traceLocked(link{dir: dir, name: name})
		if child := dir.children[name]; child != nil {
			r.through = append(r.through, child)
		}
		return r
	})
}

func (r *route) end() {
	r.tree.mu.Lock()
	defer r.tree.mu.Unlock()
	for _, f := range r.through {
		r.tree.leaveLocked(f)
	}
}

// pathOf returns f's path as it is this moment.
func (t *tree) pathOf(f *file) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.traceLocked(f.firstLink()).path
}

// A name is a link with its path.
type name struct {
	link
	path string
}

// names returns all the names that f has.
func (t *tree) names(f *file) []name { return t.namesFrom(f, 0) }

// otherNames returns the names of f besides the one that routes take.
func (t *tree) otherNames(f *file) []name { return t.namesFrom(f, 1) }

func (t *tree) namesFrom(f *file, first int) (names []name) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := first; i < len(f.links) && !f.orphan; i++ {
		names = append(names, name{f.links[i], t.traceLocked(f.links[i]).path})
	}
	return names
}

// routesToLink holds the route to f, and along with it the one to the name l.
func (t *tree) routesToLink(ctx context.Context, f *file, l link) (from *route, to string, err error) {
	from, err = t.hold(ctx, func() *route {
		r, other := t.traceLocked(f.firstLink()), t.traceLocked(l)
		r.through, to = append(append(r.through, f), other.through...), other.path
		return r
	})
	return from, to, err
}

// A move is the sole right to change some names.
type move struct {
	route *route
	paths []string
	files []*file // that have the names; nil for those that we do not know
}

// beginMove waits until no route leads through the names, and keeps new ones waiting.
func (t *tree) beginMove(ctx context.Context, names ...link) (*move, error) {
	for {
		t.mu.Lock()
		m := &move{route: &route{tree: t}}
		for _, l := range names {
			r := t.traceLocked(l)
			m.route.through = append(m.route.through, r.through...)
			m.paths, m.files = append(m.paths, r.path), append(m.files, l.dir.children[l.name])
		}
		if slices.ContainsFunc(m.files, func(f *file) bool { return slices.Contains(m.route.through, f) }) {
			t.mu.Unlock()
			return nil, unix.EINVAL // a folder into itself
		}
		isMoving := func(f *file) bool { return f != nil && f.moving }
		if !slices.ContainsFunc(m.route.through, isMoving) && !slices.ContainsFunc(m.files, isMoving) {
			m.route.takeLocked()
			m.setMovingLocked(true)
			t.mu.Unlock()
			return m, m.drain(ctx)
		}
		if err := t.waitUnlock(ctx); err != nil {
			return nil, err
		}
	}
}

func (m *move) setMovingLocked(moving bool) {
	for _, f := range m.files {
		if f != nil {
			f.moving = moving
		}
	}
}

func (m *move) drain(ctx context.Context) error {
	t := m.route.tree
	for {
		t.mu.Lock()
		if !slices.ContainsFunc(m.files, func(f *file) bool { return f != nil && f.routes > 0 }) {
			t.mu.Unlock()
			return nil
		}
		if err := t.waitUnlock(ctx); err != nil {
			m.end()
			return err
		}
	}
}

func (m *move) end() {
	t := m.route.tree
	t.mu.Lock()
	m.setMovingLocked(false)
	for _, f := range m.files {
		if f != nil {
			t.pruneLocked(f)
		}
	}
	t.changed.Broadcast()
	t.mu.Unlock()
	m.route.end()
}
