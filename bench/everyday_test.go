//go:build bench

package bench

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/spyfs"
)

// script counts its runs. It finds the folder in $1.
func script(text string) workload {
	return func(ctx context.Context, dir string) (float64, error) {
		if out, err := exec.CommandContext(ctx, "sh", "-c", text, "sh", dir).CombinedOutput(); err != nil {
			return 0, fmt.Errorf("%w: %s", err, out)
		}
		return 1, nil
	}
}

var everydayWork = [][2]string{
	{"A Python import", `PYTHONPATH=$1/lib python3 -B -S -c "import asyncio,json,email.mime.text,http.server,unittest,argparse,xml.dom.minidom"`},
	{"`git status`", "git -C $1/repo --no-optional-locks status -s"},
	{"`grep -r`", "grep -rc Dial $1/repo --exclude-dir=.git"},
	{"`find -size`", "find $1/repo -type f -size +1k"},
}

// everydayArena has what everydayWork needs, on the slow mount.
func everydayArena(t *testing.T, contenders ...contender) *arena {
	t.Helper()
	store := t.TempDir()
	tk.Shell(t, store, `cp -a "$(`+tk.Need(t, "python3")+` -c 'import os; print(os.path.dirname(os.__file__))')" lib; cp -a "$(go env GOROOT)/src/net" repo
		cd repo; git init -q; git add .; git -c user.name=a -c user.email=a@example.org commit -qm x; git gc -q`)
	a := &arena{t, spyMount(t, store, spyfs.Options{Delay: slowDelay, ListsAttrs: true}), contenders, map[string]string{}}
	for _, c := range a.contenders {
		a.warm[c.name] = t.TempDir()
	}
	return a
}

func TestEverydayWork(t *testing.T) {
	tk.NeedRoot(t)
	a := everydayArena(t, bare, rclone, ours, trusting)
	lines := []string{"| Work | Source | rclone | Ours | Ours, `--cto=false` | Requests: source | ours |", "|---|--:|--:|--:|--:|--:|--:|"}
	for _, w := range everydayWork {
		res := a.measure(row{w[0], "run", byDefault, expired, time.Minute, script(w[1]), script(w[1])})
		direct := res.by[bare.name]
		line := fmt.Sprintf("| %s | %s%.2f s |", w[0], direct.mark(), 1/direct.rate)
		for _, c := range a.contenders[1:] {
			line += fmt.Sprintf(" %s%.2f |", res.by[c.name].mark(), direct.rate/res.by[c.name].rate)
		}
		lines = append(lines, line+fmt.Sprintf(" %.0f | %.0f |", direct.requestsPerUnit, res.by[ours.name].requestsPerUnit))
	}
	publish(t, "everyday", strings.Join(lines, "\n"))
	peakMemory = 0
}
