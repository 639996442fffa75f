//go:build bench

// Package bench measures the program beside its rivals, and rewrites the figures
// in docs/performance.md. "make bench" runs it, as root, on the disk of $TMPDIR.
package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestMain(m *testing.M) { tk.Main(m) }

const remoteSize, remoteFolders = 256 * mib, 10

func memoryLine() string {
	defer func() { peakMemory = 0 }()
	return fmt.Sprintf("\n\nPeak memory of our process: %d MiB.", peakMemory/mib)
}

func folderRows(store string) []row {
	const brief = 300 * time.Millisecond
	big, small := sequential(bigSize, checkStamps), smallFiles(inFolders, 1, checkStamps)
	rows := []row{
		{"1 GiB, warm, from disk", "MiB", byDefault, onDisk, time.Second, big, nil},
		{"1 GiB, warm, from disk", "MiB", frozen, onDisk, time.Second, big, nil},
		{"1 GiB, warm, from memory", "MiB", byDefault, inMemory, brief, big, big},
	}
	for _, how := range []string{"read", "mmap"} {
		for _, threads := range []int{1, 8} {
			name := fmt.Sprintf("Random 4 KiB, warm, %s × %d", how, threads)
			rows = append(rows, row{name, "1,000", byDefault, inMemory, brief, random(threads, how == "mmap"), big})
		}
	}
	return append(rows,
		row{"1 GiB, cold", "MiB", byDefault, cold, 2 * time.Second, big, nil},
		row{"Media scan, cold", "file", byDefault, cold, time.Second, mediaScan, nil},
		row{"Shuffled epoch, 16 threads, cold", "file", frozen, cold, time.Second, epoch, nil},
		row{"Shuffled epoch, 16 threads, from disk", "file", frozen, onDisk, time.Second, epoch, nil},
		row{"Small files, cold", "file", byDefault, cold, time.Second, small, nil},
		row{"Small files, cold", "file", always, cold, time.Second, small, nil},
		row{"Small files, warm", "file", strict, inMemory, brief, small, nil},
		row{"Small files, warm", "file", oneSecond, inMemory, time.Second, small, nil},
		row{"Small files, warm", "file", always, inMemory, brief, small, smallFiles(inFolders, 16, checkStamps)},
		row{"Small files, warm", "file", frozen, inMemory, brief, small, smallFiles(inFolders, 16, checkStamps)},
		row{"`ls -lR`, warm", "file", frozen, inMemory, time.Second, listing, listing},
		row{"Write 32 MiB", "MiB", byDefault, cold, time.Hour, writing(store, 32*mib), nil},
	)
}

func TestFolderSources(t *testing.T) {
	tk.NeedRoot(t)
	contenders := []contender{local, bare, rclone, ours, passthrough, unprivileged}
	for _, name := range []string{"slow", "sshfs"} {
		t.Run(name, func(t *testing.T) {
			store := newStore(t, bigSize, inFolders)
			addFilms(t, store)
			s := map[string]func(*testing.T, string) source{"slow": slowMount, "sshfs": sshfsMount}[name](t, store)
			a := newArena(t, s, contenders, sequential(bigSize, checkBytes), smallFiles(inFolders, 32, checkBytes))
			results := a.measureAll(folderRows(store)...)
			publish(t, name, table(results, contenders, s.requests != nil)+memoryLine())
			if name == "slow" {
				tk.WriteFile(t, "../docs/performance.svg", []byte(chart(results, contenders)))
			}
		})
	}
}

func TestRemoteSources(t *testing.T) {
	tk.NeedRoot(t)
	big, small := sequential(remoteSize, checkStamps), smallFiles(remoteFolders, 1, checkStamps)
	for _, name := range []string{"sftp", "s3"} {
		t.Run(name, func(t *testing.T) {
			store, server, contenders := newStore(t, remoteSize, remoteFolders), sftpServer, []contender{local, bare, rclone, ours}
			if name == "s3" {
				server, contenders = s3Server, []contender{local, rclone, s3fs, ours}
			}
			var results []result
			for _, delay := range []time.Duration{2 * time.Millisecond, 20 * time.Millisecond} {
				at := func(what string) string { return fmt.Sprintf("%d ms: %s", delay.Milliseconds(), what) }
				a := newArena(t, server(t, store, delay), contenders, sequential(remoteSize, checkBytes), smallFiles(remoteFolders, 10, checkBytes))
				results = slices.Concat(results, a.measureAll(
					row{at("256 MiB, cold"), "MiB", byDefault, cold, time.Second, big, nil},
					row{at("small files, cold"), "file", byDefault, cold, time.Second, small, nil},
					row{at("256 MiB, warm, from disk"), "MiB", byDefault, onDisk, time.Second / 2, big, nil},
					row{at("small files, warm"), "file", frozen, inMemory, time.Second / 2, small, smallFiles(remoteFolders, 10, checkStamps)},
				))
			}
			publish(t, name, table(results, contenders, false)+memoryLine())
		})
	}
}

func TestTenTimesTheFiles(t *testing.T) {
	tk.NeedRoot(t)
	s := slowMount(t, newStore(t, mib, 10*inFolders))
	lines := []string{"| Mode | Cold, 10,000 | Cold, 100,000 | Warm, 10,000 | Warm, 100,000 | Memory per file |", "|---|--:|--:|--:|--:|--:|"}
	for _, m := range []mode{byDefault, frozen} {
		var first, second [2]float64
		var resident [2]int64
		for i, folders := range []int{inFolders, 10 * inFolders} {
			mount, work := mountOurs(t, s, m.ours, t.TempDir()), smallFiles(folders, 16, checkStamps)
			_, coldTime := run(t, work, mount.Dir, time.Hour)
			_, warmTime := run(t, work, mount.Dir, time.Hour)
			first[i], second[i], resident[i] = coldTime.Seconds(), warmTime.Seconds(), mount.PeakMemory()
			peakMemory = max(peakMemory, resident[i])
			mount.Stop()
		}
		lines = append(lines, fmt.Sprintf("| %s | %.1f s | %.1f s | %.2f s | %.2f s | %d B |",
			m.name, first[0], first[1], second[0], second[1], (resident[1]-resident[0])/(9*inFolders*perFolder)))
	}
	publish(t, "scale", strings.Join(lines, "\n")+memoryLine())
}

func TestRestartOnAMillionObjects(t *testing.T) {
	tk.NeedRoot(t)
	s, caches := slowMount(t, newStore(t, mib, 0)), []string{tk.CacheDir(t), tk.CacheDir(t)}
	firstRead := func(cache string) float64 {
		began := time.Now()
		mount := mountOurs(t, s, nil, cache)
		defer mount.Stop()
		run(t, sequential(mib, checkBytes), mount.Dir, time.Hour)
		peakMemory = max(peakMemory, mount.PeakMemory())
		return 1000 * time.Since(began).Seconds()
	}
	firstRead(caches[0])
	firstRead(caches[1])
	tk.Populate(t, filepath.Dir(filepath.Dir(tk.Blobs(t, caches[1])[0])), 1_000_000)
	var times [2][]float64
	for i := range 2 * 5 {
		times[i%2] = append(times[i%2], firstRead(caches[i%2]))
	}
	slices.Sort(times[0])
	slices.Sort(times[1])
	publish(t, "restart", fmt.Sprintf("From the start of the process to the end of the first read: %.0f ms on a cache of one object, %.0f ms on one of a million.",
		times[0][2], times[1][2])+memoryLine())
}

func TestStartOffline(t *testing.T) {
	tk.NeedRoot(t)
	const folders = 10 * inFolders
	store, cache := newStore(t, mib, folders), t.TempDir()
	s, flags := source{ours: []string{store}}, []string{"--offline"}
	mount := mountOurs(t, s, flags, cache)
	tk.Run(t, tk.StaticBinary(t), "pin", mount.Dir)
	mount.Stop()
	tk.Check(t, os.Rename(store, store+".away"))
	var starts []time.Duration
	for range 5 {
		dropPages(t)
		began := time.Now()
		mount = mountOurs(t, s, flags, cache)
		tk.Check(t, readSmall(mount.Dir, folders*perFolder-1, checkBytes))
		starts = append(starts, time.Since(began))
		mount.Stop()
	}
	slices.Sort(starts)
	mount = mountOurs(t, s, flags, cache)
	files, took := run(t, smallFiles(folders, 1, checkBytes), mount.Dir, time.Hour)
	peakMemory = mount.PeakMemory()
	publish(t, "offline", fmt.Sprintf("With a pinned tree of 100,000 files, no source and nothing in memory, the first read ends %d ms after the start of the process.\n"+
		"One thread then reads %s files a second.", starts[2].Milliseconds(), figure(files/took.Seconds()))+memoryLine())
}
