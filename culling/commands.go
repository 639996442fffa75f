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
		return "", cullPath(b.root, c.Arg, c.Verb == devctl.Cull)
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
	if err := settings.Apply(c); err != nil || settings.Limits == now {
		return "", err
	}
	own, _ := b.root.Ledger.Own()
	if settings.Limits.MaxSize = own.MaxSize; !k.daemon {
		settings.Limits.MaxSize = totals.Limits.MaxSize // or ours would outrank a stricter one
	}
	b.root.Log.Info("limit changed", "command", c.String())
	return "", k.SetLimits(settings.Limits)
}
