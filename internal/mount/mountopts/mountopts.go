// Package mountopts reads the options of mount(8) and fstab as flags.
package mountopts

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// ignored are the options that are for mount(8) and systemd, or that say what
// holds anyway. mount.fuse adds dev and suid by itself; we never allow either.
var ignored = strings.Fields(`defaults auto noauto user users nouser owner group _netdev nofail comment async exec
	dev nodev suid nosuid atime noatime relatime norelatime strictatime diratime nodiratime lazytime nolazytime
	default_permissions nonempty intr nointr`)

// split cuts a list at its commas, except those in quotes or braces.
func split(list string) (options []string) {
	start, depth, quoted := 0, 0, false
	for i, r := range list + "," {
		switch {
		case r == '"':
			quoted = !quoted
		case r == '{':
			depth++
		case r == '}':
			depth--
		case r == ',' && (!quoted && depth <= 0 || i == len(list)):
			options, start = append(options, strings.TrimSpace(list[start:i])), i+1
		}
	}
	return options
}

// Apply sets the flags that lists name: max_size=10G is --max-size 10G. With
// sloppy, unknown options are skipped.
func Apply(lists []string, flags *pflag.FlagSet, sloppy bool) error {
	for _, option := range split(strings.Join(lists, ",")) {
		name, value, hasValue := strings.Cut(option, "=")
		if name == "" || strings.HasPrefix(strings.ToLower(name), "x-") || slices.Contains(ignored, name) {
			continue
		}
		if name == "ro" || name == "rw" {
			if name == "rw" { // mount(8) adds it to any list without ro
				continue
			}
			name = "read-only"
		}
		flag := flags.Lookup(strings.ReplaceAll(name, "_", "-"))
		if negated := flags.Lookup(strings.ReplaceAll(strings.TrimPrefix(name, "no"), "_", "-")); flag == nil && negated != nil && negated.NoOptDefVal != "" {
			flag, value, hasValue = negated, "false", true
		}
		switch {
		case name == "remount":
			return fmt.Errorf("-o %s: a running mount cannot be changed; unmount it first", name)
		case flag == nil && sloppy:
			continue
		case flag == nil:
			return fmt.Errorf("-o %s: no such option; any flag of 'cachefilesd-go mount --help' can be one", name)
		case !hasValue && flag.NoOptDefVal == "":
			return fmt.Errorf("-o %s: it needs a value, as in %[1]s=VALUE", name)
		case !hasValue:
			value = flag.NoOptDefVal
		}
		if err := flag.Value.Set(strings.Trim(value, `"`)); err != nil {
			return fmt.Errorf("-o %s: %w", name, err)
		}
		flag.Changed = true
	}
	return nil
}

// FromHelper recognises a call by mount(8), which runs mount.fuse.cachefilesd-go,
// or by mount.fuse, which runs "cachefilesd-go SOURCE DIR -o OPTIONS". It returns
// the arguments that mean the same to us.
func FromHelper(args []string, isCommand func(string) bool) (ours []string, ok bool) {
	asHelper := strings.HasPrefix(filepath.Base(args[0]), "mount.")
	viaFUSE := len(args) == 5 && args[3] == "-o" && !strings.HasPrefix(args[1], "-") && !isCommand(args[1])
	if !asHelper && !viaFUSE {
		return nil, false
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.Usage = func() {}
	sloppy, fake := flags.BoolP("sloppy", "s", false, ""), flags.BoolP("fake", "f", false, "")
	flags.BoolP("no-mtab", "n", false, "")
	flags.CountP("verbose", "v", "")
	flags.StringP("type", "t", "", "")
	options := flags.StringArrayP("options", "o", nil, "")
	if flags.Parse(args[1:]) != nil {
		return append([]string{"mount"}, args[1:]...), true // which explains what is wrong
	}
	ours = []string{"mount", "--daemon", "--quiet", fmt.Sprint("--sloppy=", *sloppy), fmt.Sprint("--fake=", *fake), "-o", strings.Join(*options, ","), "--"}
	return append(ours, flags.Args()...), true
}
