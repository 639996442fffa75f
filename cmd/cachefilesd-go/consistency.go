package main

import (
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/policy"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

// consistencyFlags are the flags of mount that make its policy.Policy.
type consistencyFlags struct {
	mode, inval                     string
	attr, entry, dirEntry, negative units.Duration
	closeToOpen                     bool
	rules                           []string
}

func (f *consistencyFlags) add(flags *pflag.FlagSet) {
	flags.StringVar(&f.mode, "cache", string(policy.Auto), "how long metadata is trusted: none, auto (1s) or always (24h, for data that does not change)")
	flags.Var(&f.attr, "attr-timeout", "how long attributes are trusted (default by --cache)")
	flags.Var(&f.entry, "entry-timeout", "how long the name of a file is trusted (default by --cache)")
	flags.Var(&f.dirEntry, "dir-entry-timeout", "how long the name of a folder is trusted (default by --cache)")
	flags.Var(&f.negative, "negative-timeout", "how long a name is trusted to be missing (by default, only a listing is, and only without close-to-open)")
	flags.StringArrayVar(&f.rules, "rule", nil, "timeouts for the files that match, as `GLOB=DURATION`; may be repeated")
	flags.BoolVar(&f.closeToOpen, "cto", false, "close-to-open: every open asks the source (default true, but false for --cache always)")
	flags.StringVar(&f.inval, "inval", string(policy.InvalMtime), "when an open file's pages are dropped: size, mtime or explicit")
}

func (f *consistencyFlags) policy(flags *pflag.FlagSet) (policy.Policy, error) {
	p, err := policy.Mode(f.mode).Policy()
	if err != nil {
		return p, usagef("--cache: %w", err)
	}
	if p.Inval, err = policy.ParseInval(f.inval); err != nil {
		return p, usagef("--inval: %w", err)
	}
	override := func(name string, timeout *time.Duration, value units.Duration) {
		if flags.Changed(name) {
			*timeout = time.Duration(value)
		}
	}
	override("attr-timeout", &p.Attr, f.attr)
	override("entry-timeout", &p.Entry, f.entry)
	override("dir-entry-timeout", &p.DirEntry, f.dirEntry)
	override("negative-timeout", &p.Negative, f.negative)
	p.AsksAboutMissing = flags.Changed("negative-timeout")
	if flags.Changed("cto") {
		p.CloseToOpen = f.closeToOpen
	}
	for _, rule := range f.rules {
		at := strings.LastIndexByte(rule, '=')
		if at < 0 {
			return p, usagef("--rule: %q has no duration; write it as '*.log=0'", rule)
		}
		timeout, err := units.ParseDuration(rule[at+1:])
		if err == nil {
			err = p.Rules.Add(rule[:at], timeout)
		}
		if err != nil {
			return p, usagef("--rule: %w", err)
		}
	}
	return p, nil
}
