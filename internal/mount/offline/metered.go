package offline

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// metered is the object of a source whose own are source.MeteredObjects.
type metered struct{ *object }

func asMetered(live source.Object) source.MeteredObject {
	m, _ := live.(source.MeteredObject)
	return m
}

func (m metered) StatFolder(ctx context.Context, listing bool) (source.Attr, error) {
	stamp := m.s.catalog.Stamp()
	attr, err := ask(ctx, m.s.watch, on(m.object, func(ctx context.Context, live source.Object) (source.Attr, error) {
		return asMetered(live).StatFolder(ctx, listing)
	}), nil)
	switch {
	case errors.Is(err, errOffline):
		if attr, err = m.storedAttr(ctx); err == nil && !attr.IsDir() {
			err = unix.ENOENT
		}
	case err == nil:
		m.seen(attr, stamp, true)
	default:
		m.failed(ctx, "", err, stamp)
	}
	return attr, err
}

func (m metered) OpenKnown(ctx context.Context, path string, attr source.Attr) (source.File, error) {
	return m.open(ctx, path, unix.O_RDONLY, false, func(ctx context.Context, live source.Object) (source.File, error) {
		return asMetered(live).OpenKnown(ctx, path, attr)
	})
}

func (m metered) OpenReading(ctx context.Context, path string, size int) (source.File, error) {
	return m.open(ctx, path, unix.O_RDONLY, true, func(ctx context.Context, live source.Object) (source.File, error) {
		return asMetered(live).OpenReading(ctx, path, size)
	})
}
