package main

import (
	"context"
	"time"

	"github.com/spf13/pflag"

	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/background"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/catalog"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/offline"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

const leastOfflineAfter = 100 * time.Millisecond

type offlineFlags struct {
	allowed bool
	after   units.Duration
}

func (f *offlineFlags) add(flags *pflag.FlagSet) {
	flags.BoolVar(&f.allowed, "offline", false, "while the source is away, serve what is stored, read-only")
	f.after = units.Duration(offline.DefaultAfter)
	flags.Var(&f.after, "offline-after", "how long the source may be silent before it counts as away")
}

func (f *offlineFlags) options(flags *pflag.FlagSet) (*offline.Options, error) {
	switch {
	case !f.allowed && flags.Changed("offline-after"):
		return nil, usagef("--offline-after needs --offline")
	case !f.allowed:
		return nil, nil
	case time.Duration(f.after) < leastOfflineAfter:
		return nil, usagef("--offline-after: give %v or more", leastOfflineAfter)
	}
	return &offline.Options{After: time.Duration(f.after)}, nil
}

// openSource opens the source called name, which with --offline need not answer if it has been mounted before.
func (f *mountFlags) openSource(ctx context.Context, name string, child *background.Child) (source.Source, error) {
	opts := f.mount.Offline
	if opts == nil {
		child.Automount(ctx, name)
		return f.source.open(ctx, name, f.mount.Troubles)
	}
	opener, fullName, err := f.source.opener(name, f.mount.Troubles)
	if err != nil {
		return nil, err
	}
	opts.Request = catalog.Request{Source: fullName, Volume: f.mount.Volume}
	past, deadline, automounting := catalog.Origins(f.mount.Cache.Dir, opts.Request), time.Now().Add(opts.After), ctx
	if len(past) > 0 {
		var cancel context.CancelFunc
		automounting, cancel = context.WithDeadline(ctx, deadline)
		defer cancel()
	}
	child.Automount(automounting, name)
	return opener.Open(ctx, past, opts, deadline)
}
