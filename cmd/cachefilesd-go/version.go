package main

import (
	"cmp"
	"runtime/debug"
)

// release and commit are set by the Makefile. Otherwise the go command's own
// record of the build is used.
var release, commit string

func version() string {
	name, revision := release, commit
	if info, ok := debug.ReadBuildInfo(); ok {
		if info.Main.Version != "(devel)" {
			name = cmp.Or(name, info.Main.Version)
		}
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				revision = cmp.Or(revision, setting.Value)
			}
		}
	}
	return cmp.Or(name, "devel") + " (commit " + cmp.Or(revision, "unknown") + ")"
}
