package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// In a script, "mount" mounts src on mnt with $CACHE for its cache, and "umount" undoes that.
func TestScripts(t *testing.T) {
	tk.NeedFUSE(t)
	program := tk.Binary(t)
	testscript.Run(t, testscript.Params{
		Dir: "testdata", WorkdirRoot: tk.ScratchWithXattrs(t),
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", filepath.Dir(program)+":"+env.Getenv("PATH"))
			env.Setenv("CACHE", env.WorkDir+"/cache")
			env.Setenv("CACHEFILESD_CACHE_DIR", env.WorkDir+"/cache")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			env.Defer(func() { tk.Unmount(t, env.WorkDir) })
			return os.MkdirAll(env.WorkDir+"/src", 0o755)
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"mount": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Check(ts.Exec("cachefilesd-go", append([]string{"mount", "--daemon", "src", "mnt"}, args...)...))
			},
			"umount": func(ts *testscript.TestScript, _ bool, _ []string) {
				ts.Check(ts.Exec("fusermount3", "-u", "mnt"))
				ts.Check(ts.Exec("sh", "-c", "while cachefilesd-go status | grep -q 'keeper.*PID'; do sleep 0.05; done"))
			},
			"random": func(ts *testscript.TestScript, _ bool, args []string) { // SIZE FILE...
				ts.Check(ts.Exec("sh", append([]string{"-ec", `for f; do mkdir -p "$(dirname "$f")"; head -c $0 /dev/urandom >"$f"; done`}, args...)...))
			},
		},
	})
}
