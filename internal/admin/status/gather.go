package status

import (
	"context"
	"os"
	"slices"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/mountpoint"
)

// Gather describes the cache in dir and, unless only, those of all mounts, and how much of
// each of paths is cached.
func Gather(ctx context.Context, dir string, only bool, paths []string) (Report, error) {
	report := Report{Caches: []Cache{}, Mounts: []admin.Status{}, Paths: []admin.Total{}, KernelCaches: []KernelCache{}}
	mounts, err := admin.NewMounts()
	if err != nil {
		return report, err
	}
	defer mounts.Close()
	targets, err := mounts.FindAll(ctx, paths)
	if err != nil {
		return report, err
	}
	for _, t := range targets {
		total, err := admin.Sum(ctx, t)
		if err != nil {
			return report, err
		}
		report.Paths = append(report.Paths, total)
	}
	dir, _ = mountpoint.Resolve(dir) // describe meets the same trouble, and says so
	var dirs []string
	answering, silent := mounts.All(ctx)
	report.SilentMounts = append([]string{}, silent...)
	for _, m := range answering {
		if m.Status.CacheDir, _ = mountpoint.Resolve(m.Status.CacheDir); !only || m.Status.CacheDir == dir {
			report.Mounts, dirs = append(report.Mounts, m.Status), append(dirs, m.Status.CacheDir)
		}
	}
	for _, k := range kernelCaches("/proc") {
		if !only || k.Dir == dir {
			report.KernelCaches = append(report.KernelCaches, k)
		}
	}
	isKernels := slices.ContainsFunc(report.KernelCaches, func(k KernelCache) bool { return k.Dir == dir })
	if _, err := os.Stat(dir); !isKernels && (err == nil || len(dirs)+len(report.KernelCaches) == 0) {
		dirs = append(dirs, dir)
	}
	slices.Sort(dirs)
	for _, dir := range slices.Compact(dirs) {
		c, err := describe(ctx, dir, slices.ContainsFunc(report.Mounts, func(m admin.Status) bool { return m.CacheDir == dir }))
		if err != nil {
			return report, err
		}
		report.Caches = append(report.Caches, c)
	}
	return report, nil
}
