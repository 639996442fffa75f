package config_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"

	"github.com/cachefilesd-go/cachefilesd-go/internal/daemon/config"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

const clean = `dir /var/cache/my#1 cache
tag mycache
brun 30%
bcull 20%
bstop 10%
culltable 14
nocull
resume_thresholds - 5
max_size 10G
`

var want = config.Config{
	Dir: "/var/cache/my#1 cache", Tag: "mycache", CullTable: 14, NoCull: true, ResumeBlocks: -1, ResumeFiles: 5, Backend: config.Auto,
	Limits: usage.Limits{Blocks: usage.Watermarks{Run: 30, Cull: 20, Stop: 10}, Files: usage.DefaultLimits().Files, MaxSize: 10 << 30},
}

func load(t *testing.T, name, text string, args ...string) (config.Config, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	tk.WriteFile(t, path, []byte(text))
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	config.AddFlags(flags)
	tk.Check(t, flags.Parse(args))
	return config.Load(path, flags)
}

func TestAsPeopleSaveIt(t *testing.T) {
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, err := unicode.UTF16(order, bom).NewEncoder().String(clean)
		tk.Check(t, err)
		return text
	}
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	for name, text := range map[string]string{
		"clean.conf":    clean,
		"printed.conf":  want.String(),
		"crlf.conf":     replace("\n", "\r\n"),
		"cr.conf":       replace("\n", "\r"),
		"bom.conf":      "\ufeff" + clean,
		"utf16le.conf":  utf16(unicode.LittleEndian, unicode.UseBOM),
		"utf16be.conf":  utf16(unicode.BigEndian, unicode.UseBOM),
		"nobom.conf":    utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"blanks.conf":   replace("\n", " \t\n\n\t  ", "brun ", "brun\t", "tag ", "tag\u00a0"),
		"comments.conf": "# caf\xe9\n" + replace("%\n", "%# tight\n", "\n", " # why\n"),
		"unended.conf":  strings.TrimSpace(clean),
		"case.conf":     replace("dir", "DIR", "brun", "BRun", "nocull", "NoCull"),
		"order.conf":    replace("brun 30%", "bstop 10%", "bstop 10%", "brun 30 %"),
		"c.yaml": "# caf\xe9\nDir: '/var/cache/my#1 cache'\ntag: mycache\nbrun: 30%\nbcull: 20\nbstop: 10%\nculltable: 14\n" +
			"nocull: true\nresume_thresholds: ['-', 5]\nmax_size: 10 GiB\n",
		"c.toml": "dir = '/var/cache/my#1 cache'\r\ntag = 'mycache'\nbrun = '30%'\nbcull = 20\nbstop = 10\nculltable = 14\n" +
			"nocull = true\nresume_thresholds = '- 5'\nmax_size = 10737418240\n",
	} {
		t.Run(name, func(t *testing.T) {
			got, err := load(t, name, text)
			tk.Check(t, err)
			tk.Equal(t, "config", got, want)
		})
	}
}

func TestMistakesNameFileLineAndCause(t *testing.T) {
	for _, c := range [][4]string{
		{"c.conf", "dir /c\n\nbrunn 9%", "c.conf:3: ", `no setting "brunn"`},
		{"c.conf", "dir /c\nbrun 9.5%\nbrun 9%", "c.conf:2: ", "no percentage"},
		{"c.conf", "dir /c\nbrun 100%", "c.conf:2: ", "no percentage"},
		{"c.conf", "dir /c\nfcull 20%", "c.conf:2: ", "fcull < frun"},
		{"c.conf", "dir /c\ndir /d", "c.conf:2: ", "twice"},
		{"c.conf", "dir", "c.conf:1: ", "needs a value"},
		{"c.conf", "dir /c\nbind", "c.conf:2: ", "remove the line"},
		{"c.conf", "dir /c\nculltable 21", "c.conf:2: ", "12 to 20"},
		{"c.conf", "dir /c\nresume_thresholds 1", "c.conf:2: ", "blocks and files"},
		{"c.conf", "dir /c\nmax_size 1,5G", "c.conf:2: ", "no size"},
		{"c.conf", "dir /c\nmax_size 10", "c.conf:2: ", "4MiB or more"},
		{"c.conf", "dir /c\ntag " + strings.Repeat("x", 4096), "c.conf:2: ", "longer than"},
		{"c.conf", strings.Repeat("#\n", 1<<20), "c.conf: ", "larger than"},
		{"c.conf", "brun 9%", "c.conf: ", "no cache dir"},
		{"c.yaml", "dir: /c\nbrun: lots", "c.yaml:2: ", "no percentage"},
		{"c.yaml", "dir: /c\nlimits:\n  brun: 9", "c.yaml:2: ", `no setting "limits"`},
		{"c.yaml", "dir: /c\ntag: [a, b]", "c.yaml:2: ", "one value"},
		{"c.yaml", "dir: /c\n  tag: x", "c.yaml:2: ", "not allowed"},
		{"c.toml", "dir = '/c'\nbrun = 10%", "c.toml:2: ", "toml"},
	} {
		_, err := load(t, c[0], c[1])
		if err == nil {
			t.Fatalf("%q was accepted", c[1])
		}
		tk.Contains(t, err.Error(), c[2], c[3])
	}
}

func TestFlagsOutrankVariablesOutrankTheFile(t *testing.T) {
	t.Setenv("CACHEFILESD_BRUN", "40")
	t.Setenv("CACHEFILESD_BCULL", "25%")
	t.Setenv("CACHEFILESD_CACHE_DIR", "/env")
	got, err := load(t, "c.conf", clean, "--brun=50%")
	tk.Check(t, err)
	tk.Equal(t, "limits", got.Limits.Blocks, usage.Watermarks{Run: 50, Cull: 25, Stop: 10})
	tk.Equal(t, "dir", got.Dir, "/env")
	t.Setenv("CACHEFILESD_MAX_SIZE", "much")
	_, err = load(t, "c.conf", clean)
	tk.Contains(t, err.Error(), "CACHEFILESD_MAX_SIZE", "no size")
}
