package mount

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A route is the path to a file, held still: until it ends, this mount renames
// and deletes nothing along it. Other clients of the source still can.
type route struct {
	tree *tree
	path string
	last link // the path's last step; zero for the top
	// lost says that the path no longer leads to the file.
	lost    bool
	through []*file
}

// traceLocked returns the route that ends in the step l, or the top's if l is zero.
func (t *tree) traceLocked(l link) *route {
	r := &route{tree: t, last: l}
	var names []string
	for l.dir != nil {
		names = append(names, l.name)
		r.through = append(r.through, l.dir)
		r.lost = r.lost || l.dir.orphan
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
			for _, f := range r.through {
				f.routes++
			}
			t.mu.Unlock()
			return r, nil
		}
		changed := t.changed.Next()
		t.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// routeTo holds the route to f.
func (t *tree) routeTo(ctx context.Context, f *file) (*route, error) {
	return t.hold(ctx, func() *route {
		r := t.traceLocked(f.firstLink())
		r.through, r.lost = append(r.through, f), r.lost || f.orphan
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

// otherNames returns the names of f besides the first. With trusted, it returns
// only those by which the kernel may reach f without asking.
func (t *tree) otherNames(f *file, trusted bool) (names []name) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	for i, l := range f.links {
		if i > 0 && (!trusted || l.expires.After(now)) {
			names = append(names, name{l, source.Join(t.traceLocked(l.dir.firstLink()).path, l.name)})
		}
	}
	return names
}
