package admin

import (
	"context"
	"fmt"
	"path"
	"sync"

	"golang.org/x/sync/errgroup"
)

// On a mount that may go offline, a plan has the metadata stored too.

func (p *Plan) describe(t Target) {
	if t.Mount.Status.SourceState != nil {
		p.described = append(p.described, t)
	}
}

func (p *Plan) describeTargets(targets []Target) {
	taken := map[Target]bool{}
	for _, t := range targets {
		for p.describe(t); t.Mount.Status.SourceState != nil && t.Inside != ""; {
			if t = (Target{Mount: t.Mount, Inside: path.Dir("/" + t.Inside)[1:]}); !taken[t] {
				taken[t], p.above = true, append(p.above, t)
			}
		}
	}
}

// keep has the metadata stored, and returns a target on each mount that it has gone to.
func (p *Plan) keep(ctx context.Context, failed func(error)) (mounts []Target) {
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(workers)
	send := func(op Op, t Target) error {
		return call[File](ctx, t.Mount, Request{Op: op, Paths: [][]byte{[]byte(t.Inside)}}, nil)
	}
	for _, t := range p.above {
		group.Go(func() error {
			_ = send(OpKeepAbove, t) // it need not be open to the caller
			return nil
		})
	}
	_ = group.Wait()
	sent := map[Target]bool{}
	for _, t := range p.described {
		if sent[t] {
			continue
		}
		sent[t] = true
		group.Go(func() error {
			if err := send(OpKeep, t); err != nil && ctx.Err() == nil {
				mu.Lock()
				defer mu.Unlock()
				failed(fmt.Errorf("%s: its metadata was not stored: %w", t.Path, err))
			}
			return nil
		})
	}
	_ = group.Wait() // failures are reported as they come
	for _, group := range byMount(p.described) {
		mounts = append(mounts, group[0])
	}
	return mounts
}
