package vfs

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// umount and df ask about the top folder and its filesystem, and must not hang with the source.
// So those two questions get the last answer if a new one is slow to come.

// topPatience is how long they wait.
const topPatience = 2 * time.Second

type topState struct {
	attrs, space question
	statfs       atomic.Pointer[unix.Statfs_t]
}

// A question is asked of the source by any number of callers, but not by more once one is overdue.
type question struct{ overdue atomic.Int64 }

// ask runs work, and waits a while for it.
func (q *question) ask(ctx context.Context, work func(context.Context)) {
	if q.overdue.Load() > 0 {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		work(context.WithoutCancel(ctx))
	}()
	if !tasks.Wait(done, topPatience) {
		q.overdue.Add(1)
		go func() {
			<-done
			q.overdue.Add(-1)
		}()
	}
}

// refreshTop is refresh for the top folder. It takes no path lock, which no move can need there.
func (n *Node) refreshTop(ctx context.Context) {
	n.fs.top.attrs.ask(ctx, func(ctx context.Context) { _ = n.revisit(ctx) }) // else it keeps the attributes that it has
}

// Statfs describes the source's filesystem, or while that is away, how it was last seen.
func (fs *FS) Statfs(ctx context.Context) unix.Statfs_t {
	fs.top.space.ask(ctx, func(ctx context.Context) {
		if st, err := fs.Source.Statfs(ctx); err == nil {
			fs.top.statfs.Store(&st)
		}
	})
	if st := fs.top.statfs.Load(); st != nil {
		return *st
	}
	return unix.Statfs_t{Bsize: 4096, Frsize: 4096, Namelen: unix.NAME_MAX}
}
