package status

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
	"github.com/cachefilesd-go/cachefilesd-go/internal/logging"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/cachedir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

const (
	barWidth = 30
	// Rows are broken to fit lineWidth. Their values start at the column indent.
	lineWidth, indent = 79, 15
)

var size = units.FormatSize

// bar draws part of whole, with a | at each of marks, which are percentages.
func bar(part, whole int64, marks ...int) string {
	filled := barWidth
	if part < whole {
		filled = int(float64(part) / float64(whole) * barWidth)
	}
	cells := []byte(strings.Repeat("#", filled) + strings.Repeat(".", barWidth-filled))
	for _, mark := range marks {
		cells[min(mark*barWidth/100, barWidth-1)] = '|'
	}
	return "[" + string(cells) + "]"
}

type text struct{ strings.Builder }

func (t *text) heading(line string) {
	if t.Len() > 0 {
		t.WriteString("\n")
	}
	t.WriteString(logging.Printable(line) + "\n")
}

// row starts a line with each of values.
func (t *text) row(label string, values ...string) {
	for _, value := range values {
		line := fmt.Sprintf("  %-*s", indent-3, label)
		for word := range strings.SplitSeq(logging.Printable(value), " ") {
			if width := utf8.RuneCountInString(line); width >= indent && width+1+utf8.RuneCountInString(word) > lineWidth {
				t.WriteString(line + "\n")
				line = strings.Repeat(" ", indent-1)
			}
			line += " " + word
		}
		t.WriteString(line + "\n")
		label = ""
	}
}

// String lays the report out for people.
func (r Report) String() string {
	var t text
	if len(r.Paths) > 0 {
		for _, p := range r.Paths {
			t.path(p)
		}
		return t.String()
	}
	for _, c := range r.Caches {
		t.cache(c)
		for _, m := range r.Mounts {
			if m.CacheDir == c.Dir {
				t.mount(m)
			}
		}
	}
	for _, k := range r.KernelCaches {
		t.kernelCache(k)
	}
	for _, at := range r.SilentMounts {
		t.heading("mount " + at)
		t.row("state", "no answer; its process may be stopped")
	}
	return t.String()
}

func (t *text) kernelCache(k KernelCache) {
	t.heading(strings.TrimSpace("kernel cache " + k.Dir))
	t.row("tag", k.Tag)
	t.row("state", fmt.Sprintf("%s, with %s and %s in use", k.State, units.Count(k.Volumes, "volume"), units.Count(k.Objects, "object")))
	if k.TotalBytes > 0 {
		t.row("disk", fmt.Sprintf("%s %s free", bar(k.TotalBytes-k.FreeBytes, k.TotalBytes), size(k.FreeBytes)))
	}
	if k.DaemonPID > 0 {
		t.row("keeper", fmt.Sprint("the daemon, PID ", k.DaemonPID))
	}
}

func (t *text) cache(c Cache) {
	if t.heading("cache " + c.Dir); !c.Exists {
		t.row("used", "nothing: no cache is there yet")
		return
	} else if c.closed {
		t.row("used", "unknown: only its owner may look")
		return
	}
	if c.Tag != "" && c.Tag != layout.DefaultTag {
		t.row("tag", c.Tag)
	}
	if c.MaxSizeBytes > 0 {
		t.row("used", fmt.Sprintf("%s %s of %s", bar(c.UsedBytes, c.MaxSizeBytes, cachedir.CapCull, cachedir.CapRun), size(c.UsedBytes), size(c.MaxSizeBytes)),
			fmt.Sprintf("culls from %d%% to %d%%", cachedir.CapCull, cachedir.CapRun))
	} else {
		t.row("used", size(c.UsedBytes)+", with no cap in force")
	}
	for i, g := range []Gauge{c.Disk, c.Inodes} {
		if g.Total > 0 {
			t.row([]string{"disk", "inodes"}[i], fmt.Sprintf("%s %.0f%% free",
				bar(g.Total-g.Free, g.Total, 100-g.Run, 100-g.Cull, 100-g.Stop), 100*float64(g.Free)/float64(g.Total)),
				fmt.Sprintf("culls from %d%% to %d%% free, stops at %d%%", g.Cull, g.Run, g.Stop))
		}
	}
	keeper := "none: nothing is running on this cache"
	if k := c.Keeper; k != nil && k.Daemon {
		keeper = fmt.Sprintf("the daemon, PID %d", k.PID)
	} else if k != nil {
		keeper = fmt.Sprintf("a mount or library client, PID %d", k.PID)
	}
	if t.row("keeper", keeper); c.Stopped {
		t.row("state", "past a stop limit: it stores nothing")
	} else if c.NeedsCulling {
		t.row("state", "past a cull limit")
	}
}

func (t *text) mount(m admin.Status) {
	t.heading(fmt.Sprintf("mount %s, PID %d", m.Mountpoint, m.PID))
	t.row("source", m.Source)
	if s := m.SourceState; s != nil {
		state := fmt.Sprintf("%s for %v", s.State, time.Since(s.Since).Round(time.Second))
		t.row("state", strings.TrimSuffix(state+": "+s.Reason, ": "))
	}
	if last := m.LastSourceError; last != nil {
		t.row("last error", fmt.Sprintf("%v ago: %s", time.Since(last.At).Round(time.Second), last.Reason))
	}
	if m.Cluster != nil {
		t.cluster(*m.Cluster)
	}
	t.row("not promised", m.Caveats...)
	if m.CacheState != "active" {
		t.row("cache", "out of service; reads go to the source")
	}
	ratio := "no reads yet"
	if m.HitRatio != nil {
		ratio = fmt.Sprintf("%.1f%%", 100**m.HitRatio)
	}
	t.row("hit ratio", ratio+" (reads from the page cache never reach us)")
	t.row("from cache", size(m.BytesFromCache))
	if m.Cluster != nil && m.Cluster.Peers != nil {
		t.row("from source", size(m.BytesFromSource))
		t.row("from peers", fmt.Sprintf("%s; of both, %s could not be stored", size(m.BytesFromPeers), size(m.BytesDropped)))
		t.row("to peers", size(m.BytesToPeers))
	} else {
		t.row("from source", fmt.Sprintf("%s, of which %s could not be stored", size(m.BytesFromSource), size(m.BytesDropped)))
	}
	var misses []string
	for _, reason := range slices.Sorted(maps.Keys(m.Misses)) {
		if m.Misses[reason] > 0 {
			misses = append(misses, fmt.Sprint(reason, " ", m.Misses[reason]))
		}
	}
	t.row("misses", cmp.Or(strings.Join(misses, ", "), "none"))
	if m.Passthrough {
		t.row("passthrough", fmt.Sprintf("on, for %d of %s, on files of %s in all; their reads never reach us either", m.PassthroughOpens, units.Count(m.Opens, "open"), size(m.PassthroughFileBytes)))
	} else {
		t.row("passthrough", "off: "+m.PassthroughOff)
	}
}

func (t *text) cluster(c admin.Cluster) {
	if c.InTouch {
		t.row("cluster", fmt.Sprintf("%s, with %s", c.Name, units.Count(int64(len(c.Members)), "member")))
	} else {
		t.row("cluster", strings.TrimSuffix(c.Name+", out of touch with etcd: "+c.Reason, ": "))
	}
	if c.Delegates {
		t.row("delegations", fmt.Sprintf("%d held; %d granted and %d recalled so far", c.Held, c.Granted, c.Recalled))
	}
	if p := c.Peers; p != nil {
		lines := []string{fmt.Sprintf("%d, which reach us at %s; of our requests, %d failed and %d were refused", p.Others, p.URL, p.Failures, p.Refusals)}
		for _, avoided := range p.Avoided {
			lines = append(lines, fmt.Sprintf("%s is avoided: %s", avoided.URL, avoided.Reason))
		}
		t.row("peers", lines...)
	}
	seconds := func(s float64) time.Duration { return time.Duration(s * float64(time.Second)).Round(time.Millisecond) }
	t.row("recalls", fmt.Sprintf("%d sent, %d unanswered", c.Recalls, c.Expelled))
	t.row("writers", fmt.Sprintf("%d waited, for %v in all and at most %v; %d failed", c.Waits, seconds(c.Waited), seconds(c.LongestWait), c.Failed))
}

func (t *text) path(p admin.Total) {
	percent := int64(100)
	if p.Bytes > 0 {
		percent = int64(100 * float64(p.CachedBytes) / float64(p.Bytes))
	}
	t.heading(p.Path)
	t.row("cached", fmt.Sprintf("%s %d%%, %s of %s", bar(p.CachedBytes, p.Bytes), percent, size(p.CachedBytes), size(p.Bytes)))
	if t.row("whole files", fmt.Sprintf("%d of %d", p.CachedFiles, p.Files)); p.PinnedBytes > 0 {
		t.row("pinned", size(p.PinnedBytes))
	}
	if p.AvailableOffline != nil && *p.AvailableOffline {
		t.row("offline", "wholly available")
	} else if p.AvailableOffline != nil {
		t.row("offline", "not wholly available; the first to be missing is "+p.MissingOffline)
	}
}
