package mount

import (
	"bytes"
	"math"
	"os"
	"strconv"
	"strings"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// callers finds out from /proc what a request does not say of its caller.
type callers struct {
	visible bool   // /proc is that of our PID namespace
	users   string // our user namespace
}

func newCallers() callers {
	self, _ := os.Readlink("/proc/self")
	users, _ := os.Readlink("/proc/self/ns/user")
	return callers{visible: self == strconv.Itoa(os.Getpid()), users: users}
}

func procOf(tid uint32) string { return "/proc/" + strconv.FormatUint(uint64(tid), 10) }

// A threadStatus is a /proc/PID/status, or empty for a thread that we cannot see.
type threadStatus []byte

func (c callers) status(tid uint32) threadStatus {
	if tid == 0 || !c.visible {
		return nil
	}
	status, _ := os.ReadFile(procOf(tid) + "/status")
	return status
}

func (status threadStatus) field(name string) string {
	_, rest, _ := bytes.Cut(status, []byte("\n"+name+":"))
	value, _, _ := bytes.Cut(rest, []byte("\n"))
	return string(bytes.TrimSpace(value))
}

func (status threadStatus) bits(name string) uint64 {
	set, _ := strconv.ParseUint(status.field(name), 16, 64)
	return set
}

// credentials adds the groups and capabilities, which FUSE leaves out. A caller that we
// cannot see has no further groups, and is all-powerful only if it is root.
func (c callers) credentials(caller fuse.Caller) *source.Credentials {
	creds := &source.Credentials{UID: int(caller.Uid), GID: int(caller.Gid)}
	status, uid := c.status(caller.Pid), strconv.Itoa(creds.UID)
	const realID, filesystem = 0, 3
	switch uids := strings.Fields(status.field("Uid")); {
	case len(uids) <= filesystem || uids[realID] != uid && uids[filesystem] != uid: // or it acts with another's credentials, as overlayfs does
		if creds.UID == 0 {
			creds.Capabilities = math.MaxUint64
		}
		return creds
	case uids[filesystem] == uid:
		creds.Capabilities = status.bits("CapEff")
	case creds.UID == 0: // access(2) asks for the real user
		creds.Capabilities = status.bits("CapPrm")
	}
	if creds.Capabilities != 0 { // those of another user namespace say nothing of our files
		if users, _ := os.Readlink(procOf(caller.Pid) + "/ns/user"); users != c.users {
			creds.Capabilities = 0
		}
	}
	for word := range strings.FieldsSeq(status.field("Groups")) {
		if gid, err := strconv.Atoi(word); err == nil {
			creds.Groups = append(creds.Groups, gid)
		}
	}
	return creds
}

func (c callers) ofPeer(peer unix.Ucred) *source.Credentials {
	return c.credentials(fuse.Caller{Owner: fuse.Owner{Uid: peer.Uid, Gid: peer.Gid}, Pid: uint32(peer.Pid)})
}

// otherThan returns a test for threads that can be seen to be of another process than tid.
func (c callers) otherThan(tid uint32) func(uint32) bool {
	ours := sync.OnceValue(func() string { return c.status(tid).field("Tgid") })
	return func(other uint32) bool {
		if other == tid || ours() == "" {
			return false
		}
		status := c.status(other)
		return status.field("VmSize") != "" && status.field("Tgid") != ours() // the kernel's own threads have no size, and close nothing
	}
}

// isDying reports whether a thread has a fatal signal pending, which the kernel
// shows as SIGKILL whichever it was.
func (c callers) isDying(tid uint32) (dying, visible bool) {
	status := c.status(tid)
	return (status.bits("SigPnd")|status.bits("ShdPnd"))&(1<<(unix.SIGKILL-1)) != 0, status != nil
}
