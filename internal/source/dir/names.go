package dir

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"path"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// NFS and SMB clients remember names, and files that were closed, for longer than
// close-to-open allows. This file has our ways around that, and says what is left.

func optionOf(m mountinfo.Info, name string) string {
	for option := range strings.SplitSeq(m.VFSOptions, ",") {
		if value, ok := strings.CutPrefix(option, name+"="); ok {
			return value
		}
	}
	return ""
}

func isNFS(m mountinfo.Info) bool { return m.FSType == "nfs" || m.FSType == "nfs4" }

// remembersNames reports whether m is an NFS mount that trusts a name for as long as it does its folder's attributes.
func remembersNames(m mountinfo.Info) bool {
	return isNFS(m) && optionOf(m, "lookupcache") != "none" && !hasOption(m, "noac") && optionOf(m, "acdirmax") != "0"
}

// caveatsOf says where the options of m weaken close-to-open.
func caveatsOf(m mountinfo.Info) (caveats []string) {
	add := func(applies bool, what, mend string) {
		if applies {
			caveats = append(caveats, fmt.Sprintf("%s; for full close-to-open, mount %s %s", what, m.Mountpoint, mend))
		}
	}
	switch {
	case isNFS(m):
		add(hasOption(m, "nocto"), "an open may miss another client's writes", "without nocto")
		add(remembersNames(m), "a folder that another client has renamed or replaced may be found by its old name for up to "+cmp.Or(optionOf(m, "acdirmax"), "60")+" s",
			"with lookupcache=none")
	case m.FSType == "cifs" || m.FSType == "smb3":
		cache, closeTime := optionOf(m, "cache"), optionOf(m, "closetimeo")
		add(cache == "loose" || cache == "ro" || cache == "singleclient", "an open may miss another client's writes", "with cache=strict")
		add(closeTime != "" && closeTime != "0" && !hasOption(m, "nolease"), "for "+closeTime+" s after a close, an open may reach that file though another has taken its name", "with closetimeo=0")
	}
	return caveats
}

// Doubt has an NFS client ask about the folder that holds path, and so forget its names if it has changed.
func (o *object) Doubt(ctx context.Context, name string) {
	if !o.dev.remembersNames {
		return
	}
	folder := o.fd
	if above := path.Dir(name); above != "." {
		var err error
		if folder, err = o.openCached(ctx, above, unix.O_PATH|unix.O_DIRECTORY); err != nil {
			return
		}
		defer closeFD(folder)
	}
	var st unix.Statx_t
	_ = as(ctx, func() error { return statx(folder, unix.AT_STATX_FORCE_SYNC, unix.STATX_CTIME, &st) }) // the look-up will meet any error
}

// closeAtOnce keeps an SMB client from putting off the close of a file that was written. Only
// the close makes the server show the new mtime, by which other clients know of the change.
// The client puts off no close of a file that has had a request about locks.
func (f *file) closeAtOnce() {
	if f.writes && f.dev.isSMB() {
		_ = unix.FcntlFlock(uintptr(f.fd), unix.F_OFD_GETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: math.MaxInt64 - 1, Len: 1})
	}
}

// openHasAsked reports whether the attributes that the client has after an open are the server's.
func (o *object) openHasAsked() bool {
	if !o.dev.leases {
		return o.dev.checksAtOpen
	} else if _, err := unix.FcntlInt(uintptr(o.fd), unix.F_SETLEASE, unix.F_RDLCK); err != nil {
		return false
	}
	_, _ = unix.FcntlInt(uintptr(o.fd), unix.F_SETLEASE, unix.F_UNLCK) // it may have been recalled already
	return true
}
