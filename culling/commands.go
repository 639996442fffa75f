package culling

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/devctl"
)

// answer carries out a line from the socket. An empty one asks for the state.
func (k *Keeper) answer(b *userBackend, line string) (string, error) {
	if line == "" {
		state, err := b.state(k.binding == nil)
		return state.String(), err
	}
	c, err := devctl.Parse(line)
	if err != nil {
		return "", err
	}
	switch c.Verb {
	case devctl.Cull, devctl.InUse:
		return "", b.cullPath(c.Arg, c.Verb == devctl.Cull)
	case devctl.Bind:
		return "", fmt.Errorf("the cache is bound already: %w", unix.EBUSY)
	default:
	}
	totals, err := b.root.Ledger.Totals()
	if err != nil {
		return "", err
	}
	now := cache.Limits{Blocks: cache.Watermarks(totals.Limits.Blocks), Files: cache.Watermarks(totals.Limits.Files)}
	settings := devctl.Settings{Dir: b.root.Dir, Tag: k.tag(), Limits: now}
	if err := settings.Apply(c); err != nil {
		return "", err
	}
	return "", k.override(b, c)
}

// override carries out a command that has been checked, if that sets a limit. It leaves all others as they are.
func (k *Keeper) override(b *userBackend, c devctl.Command) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	blocks, files := &k.overrides.Blocks, &k.overrides.Files
	mark := map[devctl.Verb]*int{
		devctl.BRun: &blocks.Run, devctl.BCull: &blocks.Cull, devctl.BStop: &blocks.Stop,
		devctl.FRun: &files.Run, devctl.FCull: &files.Cull, devctl.FStop: &files.Stop,
	}[c.Verb]
	if mark == nil {
		return nil
	}
	*mark = int(c.Value) + 1
	b.root.Log.Info("limit changed", "command", c.String())
	return k.applyLimitsLocked()
}
