package dir

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// Resume returns the source that info has described, without a look at it.
func Resume(info source.Info, closeToOpen bool) (*Dir, error) {
	parts := strings.Split(info.Bookmark, "\x00")
	if len(parts) != 4 {
		return nil, fmt.Errorf("source %s was no folder", info.Name)
	}
	const noMount = 1 << 63
	return &Dir{path: info.Local, origin: origin{parts[0], parts[1], parts[2], parts[3]}, info: info, closeToOpen: closeToOpen, mountID: noMount}, nil
}

// Uncovered returns source.ErrAway if now is only what the source that was last there is mounted over.
func Uncovered(last, now source.Info) error {
	isTrigger := func(info source.Info) bool { return strings.HasPrefix(info.Identity, "autofs,") }
	beneath := isTrigger(now) && !isTrigger(last) || now.OnDisk && !last.OnDisk || last.Place != now.Place && strings.HasPrefix(last.Place, now.Place+"/")
	if beneath && last.Local == now.Local {
		return source.Fail(source.ErrAway, "its filesystem is missing from %s; if that is to stay so, give another --volume", last.Place)
	}
	return nil
}

// Pulse implements source.Source.
func (d *Dir) Pulse() *source.Pulse { return &d.pulse }

// A probe cannot be called off, and holds a thread while it hangs. So each mount gets one at a time.
type probe struct {
	done chan struct{}
	err  error
}

// Probe implements source.Source.
func (d *Dir) Probe(ctx context.Context) error {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != d.origin.mountpoint, false })
	if err != nil {
		return err
	}
	var ids string
	for _, m := range mounts {
		ids += fmt.Sprint(m.ID, " ")
	}
	d.mu.Lock()
	p := d.probes[ids]
	if p == nil {
		if p = (&probe{done: make(chan struct{})}); d.probes == nil {
			d.probes = map[string]*probe{}
		}
		d.probes[ids] = p
		go func() {
			defer close(p.done)
			p.err = d.probe(ctx)
			d.mu.Lock()
			defer d.mu.Unlock()
			delete(d.probes, ids)
		}()
	}
	d.mu.Unlock()
	select {
	case <-p.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	if errors.Is(p.err, source.ErrAway) && !slices.ContainsFunc(mounts, func(m *mountinfo.Info) bool { return originOf(*m) == d.origin }) {
		return source.Fail(source.ErrAway, "its filesystem is missing from %s", d.origin.mountpoint)
	}
	return p.err
}

// probe asks twice, since some clients answer statfs by themselves, and others a missing name.
func (d *Dir) probe(ctx context.Context) error {
	if _, err := d.Statfs(ctx); err != nil {
		return err
	}
	top, err := d.top()
	if err != nil {
		return err
	}
	defer source.Release(top)
	if _, err := source.StatAt(ctx, top, ".cachefilesd-go-"+rand.Text(), source.Known); source.IsOutage(err) {
		return err
	}
	return nil
}
