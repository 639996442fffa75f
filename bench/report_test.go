//go:build bench

package bench

import (
	"fmt"
	"html"
	"slices"
	"strings"
	"testing"

	"github.com/dustin/go-humanize"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// A result is each contender's figure of a row.
type result struct {
	row
	by map[string]sample
}

func rates(r result, contenders []contender) (all []float64) {
	for _, c := range contenders {
		all = append(all, r.by[c.name].rate)
	}
	return all
}

func figure(rate float64) string {
	if rate == 0 {
		return "not run"
	} else if rate < 10 {
		return fmt.Sprintf("%.1f", rate)
	}
	return humanize.Comma(int64(rate + 0.5))
}

func (s sample) mark() string {
	if s.unsteady {
		return "≈"
	}
	return ""
}

func table(results []result, contenders []contender, countsRequests bool) string {
	head, rule := "| Workload | Mode | Unit |", "|---|---|---|"
	for _, c := range contenders {
		head, rule = head+" "+c.name+" |", rule+"--:|"
	}
	lines := []string{head + " Ours asks, per unit |", rule + "--:|"}
	for _, r := range results {
		line := fmt.Sprintf("| %s | %s | %s/s |", r.name, r.mode.name, r.unit)
		for _, c := range contenders {
			line += " " + r.by[c.name].mark() + figure(r.by[c.name].rate) + " |"
		}
		if countsRequests {
			line += fmt.Sprintf(" %.1f requests,", r.by[ours.name].requestsPerUnit)
		}
		lines = append(lines, line+" "+humanize.IBytes(uint64(r.by[ours.name].bytesPerUnit))+" |")
	}
	return strings.Join(lines, "\n")
}

// chart draws each row's rates as shares of the fastest.
func chart(results []result, contenders []contender) string {
	const left, width, step = 110, 460, 14
	colours := []string{"#999", "#444", "#e69f00", "#0072b2", "#009e73", "#56b4e9"}
	var body strings.Builder
	y := 0
	for _, r := range results {
		y += 2 * step
		fmt.Fprintf(&body, "<text x='8' y='%d' font-weight='bold'>%s (%s), %s/s</text>\n",
			y, html.EscapeString(strings.ReplaceAll(r.name, "`", "")), strings.ReplaceAll(r.mode.name, "`", ""), r.unit)
		all := rates(r, contenders)
		for i, rate := range all {
			y += step
			bar := 1 + int(width*rate/slices.Max(all))
			fmt.Fprintf(&body, "<text x='16' y='%d'>%s</text><rect x='%d' y='%d' width='%d' height='11' fill='%s'/><text x='%d' y='%[1]d'>%[8]s</text>\n",
				y, contenders[i].name, left, y-10, bar, colours[i], left+bar+4, figure(rate))
		}
	}
	return fmt.Sprintf("<svg xmlns='http://www.w3.org/2000/svg' width='640' height='%d' font-family='sans-serif' font-size='11'>\n"+
		"<rect width='100%%' height='100%%' fill='#fff'/>\n%s</svg>\n", y+step, body.String())
}

// publish replaces a block of docs/performance.md.
func publish(t *testing.T, name, text string) {
	t.Helper()
	const path, end = "../docs/performance.md", "<!-- end -->"
	begin := "<!-- measured: " + name + " -->\n"
	before, rest, found := strings.Cut(string(tk.ReadFile(t, path)), begin)
	_, after, closed := strings.Cut(rest, end)
	if t.Log("\n" + text); !found || !closed {
		t.Fatalf("%s has no block called %s", path, name)
	}
	tk.WriteFile(t, path, []byte(before+begin+text+"\n"+end+after))
}
