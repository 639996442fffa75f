package culling

import (
	"context"
	"errors"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// serve does the keeper's work, until ctx ends, a daemon asks for the role, or it is deposed.
func (k *Keeper) serve(ctx context.Context, r *cachedir.Root, lock *disk.File) (err error) {
	ctx, yield := context.WithCancel(ctx)
	defer yield()
	b, err := newUserBackend(r, k.stateChanged)
	if err != nil {
		return err
	}
	limits, rank := r.Ledger.Own()
	defer func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		if k.backend = nil; k.limits != nil {
			err = errors.Join(err, r.Ledger.SetLimits(limits))
		}
		err = errors.Join(err, r.Ledger.SetRank(rank), r.Ledger.EndKeeping())
	}()
	if err := k.becomeKeeper(b); err != nil {
		return err
	}
	wake, stopListening, err := listenForWakes(r)
	if err != nil {
		return err
	}
	defer stopListening()
	server, err := k.listen(b, yield)
	if err != nil {
		return err
	}
	var term sync.WaitGroup
	term.Go(func() { k.watchRole(ctx, b, lock, server, yield) })
	defer term.Wait()
	defer yield()
	k.report(nil)
	c := culler{
		backend: b, blobs: b, history: b.history.load(), cache: r.Cache, graveyard: r.Graveyard, log: r.Log, progress: &k.progress,
		noCull: k.opts.NoCull || k.binding != nil, noReap: k.binding != nil,
		minCandidates: k.opts.MinCandidates, resume: k.opts.resume(r.BlockSize()),
	}
	defer b.history.save(&c.history, true)
	return c.run(ctx, wake)
}

// listen serves the socket. It returns nil on a full disk, which needs culling all the more.
func (k *Keeper) listen(b *userBackend, yield func()) (*control.Server, error) {
	var commands sync.Mutex
	server, err := control.Serve(b.root.Top, layout.KeeperSocket, b.root.Owner(), func(_ context.Context, line string) (string, error) {
		if line == yieldRequest && !k.daemon {
			yield()
			return "", nil
		}
		commands.Lock()
		defer commands.Unlock()
		return k.answer(b, line)
	})
	if disk.IsFull(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	} else if err := b.root.GiveToOwner(layout.KeeperSocket); err != nil {
		server.Close()
		return nil, err
	}
	return server, nil
}

// watchRole yields once the keeper has been deposed, and closes server, which may be nil, when ctx ends.
func (k *Keeper) watchRole(ctx context.Context, b *userBackend, lock *disk.File, server *control.Server, yield func()) {
	for !tasks.Wait(ctx.Done(), tick) {
		var err error
		if isDeleted(lock) || server != nil && server.Displaced() {
			yield()
		} else if err = b.root.Ledger.StayKeeper(); err == nil && server == nil {
			server, err = k.listen(b, yield)
		}
		_ = b.root.Check(err)
	}
	if server != nil {
		server.Close()
	}
}

// stateChanged hears that the state line has news.
func (k *Keeper) stateChanged() {
	if k.binding != nil {
		k.binding.stateChanged()
	}
}

func (k *Keeper) becomeKeeper(b *userBackend) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.backend = b
	return errors.Join(k.applyLimitsLocked(), b.root.Ledger.BeginKeeping(!k.opts.NoCull))
}

// listenForWakes turns the bytes that writers put in the root's FIFO into wake-ups.
func listenForWakes(r *cachedir.Root) (_ <-chan struct{}, stop func(), _ error) {
	var fifo *os.File
	err := r.Top.Control(func(dir int) (err error) {
		fifo, err = os.OpenFile(disk.ProcPath(dir)+"/"+layout.WakeFIFO, os.O_RDWR|unix.O_NOFOLLOW, 0)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	wake, done := make(chan struct{}, 1), make(chan struct{})
	go func() {
		defer close(done)
		for buf := make([]byte, 4096); ; {
			if _, err := fifo.Read(buf); err != nil {
				return
			}
			select {
			case wake <- struct{}{}:
			default:
			}
		}
	}()
	return wake, func() {
		_ = fifo.Close()
		<-done
	}, nil
}
