package keeper

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/cull"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// serve is one term as the keeper.
func (k *Keeper) serve(ctx context.Context, r *cachedir.Root) (err error) {
	ctx, resign := context.WithCancel(ctx)
	defer resign()
	b, err := newBackend(r, k.opts.Changed)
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
		err = errors.Join(err, r.Ledger.SetRank(rank), r.Ledger.SetKeeper(false))
	}()
	if err := k.takeOffice(b); err != nil {
		return err
	}
	wake, stopListening, err := listenForWakes(r)
	if err != nil {
		return err
	}
	defer stopListening()
	var commands sync.Mutex
	server, err := control.Serve(r.Top, layout.KeeperSocket, r.Owner(), func(_ context.Context, line string) (string, error) {
		if line == yieldRequest && !k.opts.Daemon {
			resign()
			return "", nil
		}
		commands.Lock()
		defer commands.Unlock()
		return k.answer(b, line)
	})
	if err == nil {
		defer server.Close()
		err = r.GiveToOwner(layout.KeeperSocket)
	}
	if err != nil && !disk.IsFull(err) { // a full disk needs culling all the more
		return err
	}
	k.settle(nil)
	culler := cull.Culler{Options: k.opts.Options, Backend: b, Cache: r.Cache, Graveyard: r.Graveyard, Log: r.Log, Progress: &k.Progress}
	return culler.Run(ctx, wake)
}

func (k *Keeper) takeOffice(b *backend) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.backend = b
	return errors.Join(k.applyLimitsLocked(), b.root.Ledger.SetKeeper(!k.opts.NoCull || k.opts.Delegated))
}

// SetLimits sets limits that outrank those of the clients, for as long as this
// process is the keeper.
func (k *Keeper) SetLimits(limits usage.Limits) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.limits = &limits
	return k.applyLimitsLocked()
}

func (k *Keeper) applyLimitsLocked() (err error) {
	if k.backend == nil {
		return nil
	}
	r := k.backend.root
	defer r.Wake()
	if k.limits != nil {
		err = errors.Join(r.Ledger.SetLimits(*k.limits), r.Ledger.SetRank(usage.Operator))
	}
	if k.opts.Daemon {
		err = errors.Join(err, r.Ledger.SetRank(usage.Daemon))
	}
	return err
}

// answer carries out a line from the socket. An empty one asks for the state.
func (k *Keeper) answer(b *backend, line string) (string, error) {
	if line == "" {
		state, err := b.state(!k.opts.Delegated)
		return state.String(), err
	}
	c, err := devctl.Parse(line)
	if err != nil {
		return "", err
	}
	switch c.Verb {
	case devctl.Cull, devctl.InUse:
		return "", Act(b.root, c.Arg, c.Verb == devctl.Cull)
	case devctl.Bind:
		return "", fmt.Errorf("the cache is bound already: %w", unix.EBUSY)
	default:
	}
	tally, err := b.root.Ledger.Totals()
	if err != nil {
		return "", err
	}
	now := cache.Limits{Blocks: cache.Watermarks(tally.Limits.Blocks), Files: cache.Watermarks(tally.Limits.Files)}
	settings := devctl.Settings{Dir: b.root.Dir, Tag: "CacheFiles", Limits: now}
	if err := settings.Apply(c); err != nil || settings.Limits == now {
		return "", err
	}
	own, _ := b.root.Ledger.Own()
	own.Blocks, own.Files = usage.Watermarks(settings.Limits.Blocks), usage.Watermarks(settings.Limits.Files)
	if !k.opts.Daemon {
		own.MaxSize = tally.Limits.MaxSize // or ours would outrank a stricter one
	}
	b.root.Log.Info("limit changed", "command", c.String())
	return "", k.SetLimits(own)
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
