// Package config reads the daemon's settings: from flags, then CACHEFILESD_*
// variables, then a file in the stock format, YAML or TOML.
package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

// DefaultFile is the stock daemon's.
const DefaultFile = "/etc/cachefilesd.conf"

// A Backend says whose cache the daemon keeps.
type Backend string

// The backends.
const (
	Auto   Backend = "auto"
	Kernel Backend = "kernel"
	User   Backend = "user"
)

// Config is the daemon's settings.
type Config struct {
	Dir, Tag, SecCtx string
	Limits           usage.Limits
	Debug            uint64
	CullTable        int // log2 of the least number of candidates
	NoCull           bool
	CullPolicy       cache.CullPolicy
	// ResumeBlocks and ResumeFiles are -1 for a measure to ignore, and 0 if unset.
	ResumeBlocks, ResumeFiles int64
	Backend                   Backend
	MetricsAddr               string
}

// A key is one setting.
type key struct {
	name  string
	flag  string // "" if it has none
	usage string
	set   func(*Config, string) error
}

func keys() []key {
	text := func(field func(*Config) *string) func(*Config, string) error {
		return func(c *Config, value string) error {
			if *field(c) = value; value == "" || strings.ContainsAny(value, "\n\x00") {
				return errors.New("it needs a value of one line")
			}
			return nil
		}
	}
	percent := func(name, usage string, field func(*usage.Limits) *int) key {
		return key{name, name, usage, func(c *Config, value string) (err error) {
			*field(&c.Limits), err = number(strings.TrimSpace(strings.TrimSuffix(value, "%")), 0, 99)
			if err != nil {
				return fmt.Errorf("%q is no percentage from 0%% to 99%%", value)
			}
			return nil
		}}
	}
	return []key{
		{"dir", "cache-dir", "cache root", text(func(c *Config) *string { return &c.Dir })},
		{"tag", "tag", "name of the cache (default CacheFiles)", text(func(c *Config) *string { return &c.Tag })},
		{"secctx", "", "", text(func(c *Config) *string { return &c.SecCtx })},
		percent("brun", "cull until this share of blocks is free (default 7%)", func(l *usage.Limits) *int { return &l.Blocks.Run }),
		percent("bcull", "start culling below this share of free blocks (default 5%)", func(l *usage.Limits) *int { return &l.Blocks.Cull }),
		percent("bstop", "store nothing below this share of free blocks (default 1%)", func(l *usage.Limits) *int { return &l.Blocks.Stop }),
		percent("frun", "as --brun, for inodes", func(l *usage.Limits) *int { return &l.Files.Run }),
		percent("fcull", "as --bcull, for inodes", func(l *usage.Limits) *int { return &l.Files.Cull }),
		percent("fstop", "as --bstop, for inodes", func(l *usage.Limits) *int { return &l.Files.Stop }),
		{"max_size", "max-size", "cap on the cache, such as 100G", setMaxSize},
		{"cull_policy", "cull-policy", "what goes first: adaptive or lru (default adaptive; the kernel backend has only lru)", setCullPolicy},
		{"culltable", "", "", func(c *Config, value string) (err error) {
			c.CullTable, err = number(value, 12, 20)
			return err
		}},
		{"nocull", "nocull", "", setNoCull},
		{"resume_thresholds", "", "", setResume},
		{"debug", "", "", func(c *Config, value string) (err error) {
			if c.Debug, err = strconv.ParseUint(value, 0, 64); err != nil && value != "" {
				return fmt.Errorf("%q is no number", value)
			}
			return nil
		}},
		{"backend", "backend", "auto, kernel or user (default auto: kernel if /dev/cachefiles exists)", setBackend},
		{"metrics_addr", "metrics-addr", "serve Prometheus metrics on HOST:PORT", text(func(c *Config) *string { return &c.MetricsAddr })},
	}
}

func number(text string, least, most int) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < least || n > most {
		return 0, fmt.Errorf("%q is no number from %d to %d", text, least, most)
	}
	return n, nil
}

func setMaxSize(c *Config, value string) (err error) {
	if c.Limits.MaxSize, err = units.ParseSize(value); err != nil {
		return err
	}
	alone := usage.DefaultLimits()
	alone.MaxSize = c.Limits.MaxSize
	return alone.Validate()
}

func setCullPolicy(c *Config, value string) error {
	if c.CullPolicy = cache.CullPolicy(strings.ToLower(value)); value == "" || c.CullPolicy.Validate() != nil {
		return fmt.Errorf("no policy %q; use adaptive or lru", value)
	}
	return nil
}

func setNoCull(c *Config, value string) error {
	value = strings.ToLower(value)
	c.NoCull = slices.Contains([]string{"", "true", "yes", "on", "1"}, value)
	if !c.NoCull && !slices.Contains([]string{"false", "no", "off", "0"}, value) {
		return fmt.Errorf("%q is neither true nor false", value)
	}
	return nil
}

func setResume(c *Config, value string) error {
	words := strings.Fields(value)
	wrong := fmt.Errorf("%q is not blocks and files, each a number above 0 or -", value)
	if len(words) != 2 {
		return wrong
	}
	for i, field := range []*int64{&c.ResumeBlocks, &c.ResumeFiles} {
		n, err := number(words[i], 1, 1<<40)
		if *field = int64(n); words[i] == "-" {
			*field = -1
		} else if err != nil {
			return wrong
		}
	}
	return nil
}

func setBackend(c *Config, value string) error {
	if c.Backend = Backend(strings.ToLower(value)); !slices.Contains([]Backend{Auto, Kernel, User}, c.Backend) {
		return fmt.Errorf("no backend %q; use auto, kernel or user", value)
	}
	return nil
}

// AddFlags adds the flags that stand for settings.
func AddFlags(flags *pflag.FlagSet) {
	for _, k := range keys() {
		if k.usage != "" {
			flags.String(k.flag, "", k.usage)
		}
	}
	flags.BoolP("nocull", "N", false, "do not cull")
}

// Load reads the settings. If path is "", it reads DefaultFile if that exists.
// Every error is the user's to mend, and says where.
func Load(path string, flags *pflag.FlagSet) (Config, error) {
	v, f, err := readFile(path)
	if err != nil {
		return Config{}, err
	}
	c := Config{Limits: usage.DefaultLimits(), CullTable: 12, Backend: Auto}
	origins := map[string]string{}
	for _, k := range keys() {
		origin, err := bind(v, k, flags)
		if err != nil {
			return Config{}, err
		}
		if origin == "" {
			if !v.InConfig(k.name) {
				continue
			}
			origin = f.where(k.name)
		}
		value, err := scalar(v, k.name)
		if err == nil {
			err = k.set(&c, value)
		}
		if origins[k.name] = origin; err != nil {
			return Config{}, fmt.Errorf("%s: %s: %w", origin, k.name, err)
		}
	}
	if c.Dir == "" {
		return Config{}, fmt.Errorf("%s: no cache dir is set; add a line such as 'dir /var/cache/fscache', or give --cache-dir", f.path)
	}
	if err := c.Limits.Validate(); err != nil {
		return Config{}, fmt.Errorf("%s: %w", blame(c.Limits, origins), err)
	}
	c.Dir, err = filepath.Abs(c.Dir)
	return c, err
}

// bind tells viper of k's flag and variables, and returns the one that is set.
func bind(v *viper.Viper, k key, flags *pflag.FlagSet) (origin string, _ error) {
	if flag := flags.Lookup(k.flag); flag != nil && flag.Changed {
		return "--" + k.flag, v.BindPFlag(k.name, flag)
	}
	for _, name := range []string{k.flag, k.name} {
		if variable := "CACHEFILESD_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_")); name != "" && os.Getenv(variable) != "" {
			return variable, v.BindEnv(k.name, variable)
		}
	}
	return "", nil
}

// scalar returns a setting as text. A list becomes its words.
func scalar(v *viper.Viper, name string) (string, error) {
	switch value := v.Get(name).(type) {
	case map[string]any:
		return "", errors.New("it takes one value")
	case []any:
		if name != "resume_thresholds" {
			return "", errors.New("it takes one value")
		}
		return strings.Trim(fmt.Sprint(value), "[]"), nil
	}
	return v.GetString(name), nil
}

// blame returns where a limit was set that is out of order.
func blame(l usage.Limits, origins map[string]string) string {
	for _, pair := range []struct {
		low, high   string
		isLow, isHi int
	}{
		{"bcull", "brun", l.Blocks.Cull, l.Blocks.Run}, {"bstop", "bcull", l.Blocks.Stop, l.Blocks.Cull},
		{"fcull", "frun", l.Files.Cull, l.Files.Run}, {"fstop", "fcull", l.Files.Stop, l.Files.Cull},
	} {
		if pair.isLow >= pair.isHi {
			return strings.Join(slices.DeleteFunc([]string{origins[pair.low], origins[pair.high]}, func(s string) bool { return s == "" }), " and ")
		}
	}
	return "limits"
}

// String returns the settings in the stock format.
func (c Config) String() string {
	var b strings.Builder
	line := func(name string, value string, set bool) {
		if set {
			b.WriteString(strings.TrimSpace(name+" "+value) + "\n")
		}
	}
	measure := func(n int64) string { return strings.Replace(strconv.FormatInt(n, 10), "-1", "-", 1) }
	line("dir", c.Dir, true)
	line("tag", c.Tag, c.Tag != "")
	line("secctx", c.SecCtx, c.SecCtx != "")
	for i, marks := range []usage.Watermarks{c.Limits.Blocks, c.Limits.Files} {
		fmt.Fprintf(&b, "%[1]crun %[2]d%%\n%[1]ccull %[3]d%%\n%[1]cstop %[4]d%%\n", "bf"[i], marks.Run, marks.Cull, marks.Stop)
	}
	line("max_size", strconv.FormatInt(c.Limits.MaxSize, 10), c.Limits.MaxSize != 0)
	line("cull_policy", string(c.CullPolicy), c.CullPolicy != "")
	line("culltable", strconv.Itoa(c.CullTable), true)
	line("nocull", "", c.NoCull)
	line("resume_thresholds", measure(c.ResumeBlocks)+" "+measure(c.ResumeFiles), c.ResumeFiles != 0)
	line("debug", strconv.FormatUint(c.Debug, 10), c.Debug != 0)
	line("backend", string(c.Backend), true)
	line("metrics_addr", c.MetricsAddr, c.MetricsAddr != "")
	return b.String()
}
