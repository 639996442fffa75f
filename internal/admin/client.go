package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountpoint"
)

// ErrNoMount is what is wrong with a path outside our mounts.
var ErrNoMount = errors.New("in no cachefilesd-go mount")

// A Mount is a running mount, as a tool sees it. It is safe for concurrent use.
type Mount struct {
	Status Status
	info   *mountinfo.Info

	mu   sync.Mutex
	idle []*control.Conn
}

// Mounts are the running mounts that a tool has reached.
type Mounts struct {
	table []*mountinfo.Info
	found map[string]*Mount
}

// NewMounts reads the mount table.
func NewMounts() (*Mounts, error) {
	table, err := mountinfo.GetMounts(nil)
	return &Mounts{table: table, found: map[string]*Mount{}}, err
}

// Close hangs up on all.
func (ms *Mounts) Close() {
	for _, m := range ms.found {
		for _, conn := range m.idle {
			_ = conn.Close()
		}
	}
}

func (ms *Mounts) reach(ctx context.Context, info *mountinfo.Info) (*Mount, error) {
	if m := ms.found[socketPrefix(info)]; m != nil {
		return m, nil
	}
	m := &Mount{info: info}
	if err := m.askStatus(ctx); errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("the mount on %s does not answer within %v; its process may be stopped", info.Mountpoint, answerLimit)
	} else if err != nil {
		return nil, fmt.Errorf("the mount on %s does not answer (%w); it may be another user's or in another network namespace, or its process has ended", info.Mountpoint, err)
	}
	ms.found[socketPrefix(info)] = m
	return m, nil
}

func (m *Mount) askStatus(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	return call(ctx, m, Request{Op: OpStatus}, &m.Status)
}

// All returns the mounts that answer, and the mountpoints of those that take a request and leave
// it unanswered. It asks all at once, so that any number of those cost one wait.
func (ms *Mounts) All(ctx context.Context) (answering []*Mount, silent []string) {
	var mounts []*Mount
	listed := map[string]bool{} // a bind mount has an entry of its own
	for _, info := range ms.table {
		if name := socketPrefix(info); info.FSType == mountpoint.FSType && !listed[name] {
			mounts, listed[name] = append(mounts, cmp.Or(ms.found[name], &Mount{info: info})), true
		}
	}
	var asking sync.WaitGroup
	errs := make([]error, len(mounts))
	for i, m := range mounts {
		asking.Go(func() { errs[i] = m.askStatus(ctx) })
	}
	asking.Wait()
	for i, m := range mounts {
		if errs[i] == nil {
			answering, ms.found[socketPrefix(m.info)] = append(answering, m), m
		} else if errors.Is(errs[i], context.DeadlineExceeded) {
			silent = append(silent, m.info.Mountpoint)
		}
	}
	return answering, silent
}

// A Target is a path in a mount.
type Target struct {
	Mount  *Mount
	Path   string // as this process can open it
	Inside string
}

func (t Target) child(name string) Target {
	return Target{t.Mount, t.Path + "/" + name, path.Join(t.Inside, name)}
}

// FindAll returns the Targets that paths name.
func (ms *Mounts) FindAll(ctx context.Context, paths []string) (targets []Target, _ error) {
	for _, path := range paths {
		t, err := ms.find(ctx, path)
		if err != nil {
			return nil, err
		}
		targets = append(targets, t)
	}
	return targets, nil
}

// find returns the Target that a path names. It need not exist.
func (ms *Mounts) find(ctx context.Context, name string) (Target, error) {
	resolved, err := mountpoint.Resolve(name)
	if err != nil {
		return Target{}, err
	}
	var holder *mountinfo.Info
	for _, info := range ms.table {
		if mountpoint.Within(resolved, info.Mountpoint) && (holder == nil || len(info.Mountpoint) >= len(holder.Mountpoint)) {
			holder = info
		}
	}
	if name == "" || holder == nil || holder.FSType != mountpoint.FSType {
		return Target{}, fmt.Errorf("%q is %w; name it by way of the mountpoint, not the source", name, ErrNoMount)
	}
	m, err := ms.reach(ctx, holder)
	inside := filepath.Join(holder.Root, strings.TrimPrefix(resolved, holder.Mountpoint)) // Root matters for a bind mount
	return Target{m, resolved, strings.TrimPrefix(inside, "/")}, err
}

func (m *Mount) dial() (*control.Conn, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if last := len(m.idle) - 1; last >= 0 {
		conn := m.idle[last]
		m.idle = m.idle[:last]
		return conn, nil
	}
	return dialSocket(m.info)
}

// answerLimit is how long a mount may take to describe itself.
const answerLimit = 5 * time.Second

func call[T Status | File | Room | Missing](ctx context.Context, m *Mount, req Request, result *T) error {
	line, err := json.Marshal(req)
	if err != nil {
		return err
	}
	conn, err := m.dial()
	if err != nil {
		return err
	}
	answer, err := conn.Ask(ctx, string(line))
	if _, refused := errors.AsType[control.Error](err); err != nil && !refused {
		_ = conn.Close()
		return err
	}
	m.mu.Lock()
	m.idle = append(m.idle, conn)
	m.mu.Unlock()
	if err != nil || result == nil {
		return err
	}
	return json.Unmarshal([]byte(answer), result)
}

func (t Target) ask(ctx context.Context, req Request) (file File, err error) {
	req.Paths = [][]byte{[]byte(t.Inside)}
	if err = call(ctx, t.Mount, req, &file); err != nil {
		err = fmt.Errorf("%s: %w", t.Path, err)
	}
	return file, err
}

// Apply sends op, which gives no result, for each of targets.
func Apply(ctx context.Context, op Op, targets []Target) error {
	const batch = 1000 // so that the longest paths fit a line
	for m, group := range byMount(targets) {
		for part := range slices.Chunk(group, batch) {
			req := Request{Op: op}
			for _, t := range part {
				req.Paths = append(req.Paths, []byte(t.Inside))
			}
			if err := call[File](ctx, m, req, nil); err != nil {
				return fmt.Errorf("%s: %w", m.Status.Mountpoint, err)
			}
		}
	}
	return nil
}

func byMount(targets []Target) map[*Mount][]Target {
	groups := map[*Mount][]Target{}
	for _, t := range targets {
		groups[t.Mount] = append(groups[t.Mount], t)
	}
	return groups
}
