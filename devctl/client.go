package devctl

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// ErrNoKeeper means that no daemon, mount or library client keeps the cache.
var ErrNoKeeper = errors.New("no process keeps this cache")

// A transport is a way to a device's end.
type transport interface {
	write(ctx context.Context, cwd, line string) error
	read(ctx context.Context) (string, error)
	wait(ctx context.Context) error
	Close() error
}

// A Client sends commands. It is safe for concurrent use.
type Client struct{ transport transport }

// Do sends one command.
func (c *Client) Do(ctx context.Context, line string) error { return c.DoIn(ctx, "", line) }

// DoIn sends one command as if from the folder cwd, which is where the device
// looks for the object of cull and inuse. The process's working directory does
// not change. A keeper's socket takes paths relative to the root, and ignores cwd.
func (c *Client) DoIn(ctx context.Context, cwd, line string) error {
	if _, err := Parse(line); err != nil {
		return err
	}
	line, _, _ = strings.Cut(line, "\n")
	return c.transport.write(ctx, cwd, line)
}

// Bind sends settings, in an order in which the device accepts them, and binds.
// It is for a device that has just been opened, and ignores Limits.MaxSize.
func (c *Client) Bind(ctx context.Context, s Settings) error {
	if err := s.Limits.Validate(); err != nil {
		return err
	}
	lines := []string{"dir " + s.Dir}
	for verb, arg := range map[Verb]string{Tag: s.Tag, SecCtx: s.SecCtx} {
		if arg != "" {
			lines = append(lines, Command{Verb: verb, Arg: arg}.String())
		}
	}
	if s.Debug != 0 {
		lines = append(lines, fmt.Sprint("debug ", s.Debug))
	}
	for kind, marks := range map[string]cache.Watermarks{"b": s.Limits.Blocks, "f": s.Limits.Files} {
		if marks != (cache.Watermarks{}) { // the outer two go out of the way first
			lines = append(lines, kind+"run 99%", kind+"stop 0%", fmt.Sprintf("%scull %d%%", kind, marks.Cull),
				fmt.Sprintf("%srun %d%%", kind, marks.Run), fmt.Sprintf("%sstop %d%%", kind, marks.Stop))
		}
	}
	for _, line := range append(lines, "bind") {
		if err := c.Do(ctx, line); err != nil {
			return fmt.Errorf("%s: %w", line, err)
		}
	}
	return nil
}

// State reads the state.
func (c *Client) State(ctx context.Context) (State, error) {
	line, err := c.transport.read(ctx)
	if err != nil {
		return State{}, err
	}
	return ParseState(line)
}

// Wait returns nil once the device's state has changed since it was last read.
// On a keeper's socket it returns [errors.ErrUnsupported].
func (c *Client) Wait(ctx context.Context) error { return c.transport.wait(ctx) }

// Close hangs up. On a device, that withdraws the cache.
func (c *Client) Close() error { return c.transport.Close() }

// Dial connects to the keeper of the cache at root. That cache is bound, and
// changes to its limits apply at once. If the keeper is stopped, Dial waits for another
// process to replace it, and fails after three seconds.
func Dial(root string) (*Client, error) {
	dir, err := disk.OpenRoot(root, false)
	var conn *control.Conn
	if err == nil {
		defer dir.Close()
		conn, err = dialKeeper(dir)
	}
	if errors.Is(err, control.ErrNobody) || errors.Is(err, fs.ErrNotExist) {
		err = ErrNoKeeper
	}
	if err != nil {
		return nil, fmt.Errorf("cache dir %s: %w", root, err)
	}
	return &Client{socket{conn}}, nil
}

// dialKeeper returns a connection to a keeper that runs.
func dialKeeper(dir *disk.File) (*control.Conn, error) {
	const tries, patience = 11, 250 * time.Millisecond
	var stopped error
	for range tries {
		conn, err := control.Dial(dir, layout.KeeperSocket)
		if err == nil {
			pid := conn.PID()
			if err = conn.Ping(context.Background(), patience); err == nil {
				return conn, nil
			}
			stopped = fmt.Errorf("its keeper is PID %d: %w", pid, err)
			_ = conn.Close()
		} else if stopped == nil {
			return nil, err
		}
		if !errors.Is(err, control.ErrStopped) { // it is being replaced
			time.Sleep(patience)
		}
	}
	return nil, stopped
}

type socket struct{ *control.Conn }

func (s socket) write(ctx context.Context, _, line string) error {
	_, err := s.Ask(ctx, line)
	return err
}

func (s socket) read(ctx context.Context) (string, error) { return s.Ask(ctx, "") }
func (socket) wait(context.Context) error                 { return errors.ErrUnsupported }
