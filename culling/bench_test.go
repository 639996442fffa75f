package culling_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// BenchmarkMillionObjects has the daemon cull a million objects, from a cold
// start, and compares it with a bare loop that unlinks a tenth as many.
func BenchmarkMillionObjects(b *testing.B) {
	const objects = 1_000_000
	program := filepath.Join(b.TempDir(), "cachefilesd-go")
	tk.Run(b, "go", "build", "-o", program, "../cmd/cachefilesd-go")
	for b.Loop() {
		loop := tk.NewLoop(b, "ext4", 4<<30, "-N", fmt.Sprint(objects+objects/5))
		tk.Populate(b, loop.Dir+"/root/cache/Ivol", objects)
		bare := tk.Populate(b, loop.Dir+"/bare", objects/10)
		loop.Unmount()
		loop.Mount()
		start := time.Now()
		for _, path := range bare {
			tk.Check(b, os.Remove(path))
		}
		bareRate := float64(len(bare)) / time.Since(start).Seconds()

		start = time.Now()
		daemon := tk.Start(b, exec.Command(program, "-n", "-s", "-f", os.DevNull, "--backend", "user",
			"--cache-dir", loop.Dir+"/root", "--frun", "99", "--fcull", "98"))
		var st unix.Statfs_t
		for ; (st.Files == 0 || st.Ffree < st.Files/100*99) && !daemon.Exited(); time.Sleep(50 * time.Millisecond) {
			tk.Check(b, unix.Statfs(loop.Dir, &st))
		}
		rate := float64(objects-(st.Files-st.Ffree-2*layout.Fans)) / time.Since(start).Seconds()
		b.ReportMetric(rate, "objects/s")
		b.ReportMetric(rate/bareRate, "of-bare-unlink")
		b.ReportMetric(float64(daemon.PeakMemory())/(1<<20), "peak-MiB")
		daemon.Stop()
	}
}
