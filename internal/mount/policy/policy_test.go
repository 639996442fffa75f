package policy_test

import (
	"fmt"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestFirstMatchingRuleApplies(t *testing.T) {
	p, err := policy.Auto.Policy()
	tk.Check(t, err)
	patterns := []string{"*.index", "log*", "exact", "lo*", "a?c", "*x", "build/**", "/top.txt", "tmp/"}
	for i, pattern := range patterns {
		tk.Check(t, p.Rules.Add(pattern, time.Duration(i)))
	}
	for name, want := range map[string]time.Duration{
		"d/log.index": 0, "d/log": 1, "exact": 2, "d/lox": 3, "abc": 4, "box": 5, "build/a/b": 6, "top.txt": 7, "tmp/a": 8,
		"d/top.txt": time.Second, "log/a": time.Second, "exactly": time.Second,
	} {
		tk.Equal(t, name, p.For(name), policy.Timeouts{Attr: want, Entry: want, DirEntry: want})
	}
	if p.Rules.Add("[", 0) == nil {
		t.Fatal("a broken pattern was accepted")
	}
}

func FuzzPatternsAgreeWithPathMatch(f *testing.F) {
	f.Add("a* *b ab", "ab")
	f.Add("*ab abc* *", "b")
	f.Fuzz(func(t *testing.T, list, name string) {
		if strings.Trim(list, "abc* ") != "" || strings.Trim(name, "abc") != "" || name == "" || len(list) > 40 {
			return
		}
		var patterns policy.Patterns
		want := -1
		for i, pattern := range strings.Fields(list) {
			tk.Check(t, patterns.Add(pattern))
			if ok, _ := path.Match(pattern, name); ok && want < 0 {
				want = i
			}
		}
		got, ok := patterns.Match(name)
		tk.Equal(t, "matches", ok, want >= 0)
		if ok {
			tk.Equal(t, "index", got, want)
		}
	})
}

// BenchmarkRules compares a thousand prefix and suffix rules with one of each.
func BenchmarkRules(b *testing.B) {
	var took [2]time.Duration
	var sets [2]policy.Patterns
	for i, count := range []int{1, 500} {
		for n := range count {
			tk.Check(b, sets[i].Add(fmt.Sprint("log", 250+n, "*")))
			tk.Check(b, sets[i].Add(fmt.Sprint("*.", 250+n, "index")))
		}
	}
	for b.Loop() {
		for i := range sets {
			start := time.Now()
			for range 100 {
				sets[i].Match("data/shard-0001.tar")
				sets[i].Match("data/log250.250index")
			}
			took[i] += time.Since(start)
		}
	}
	b.ReportMetric(float64(took[1])/float64(took[0]), "thousand/one")
}

func TestCache(t *testing.T) {
	c, asked := policy.NewCache(), 0
	ask := func(at string, meanwhile func()) bool {
		before := asked
		c.Ask(at, func() (policy.Answer, bool) {
			asked++
			meanwhile()
			return policy.Answer{}, true
		})
		return asked > before
	}
	nothing := func() {}
	ask("d", nothing)
	tk.Equal(t, "asked again", ask("d", nothing), false)
	c.Changed("d/f", true)
	tk.Equal(t, "asked after a change", ask("d", func() { c.Changed("d/g", true) }), true)
	tk.Equal(t, "asked after an answer that raced with a change", ask("d", nothing), true)
	for i := range 10_000 {
		ask(fmt.Sprintf("%04000d", i), nothing)
	}
	tk.Equal(t, "asked for the oldest of too many", ask("d", nothing), true)
}
