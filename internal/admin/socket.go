package admin

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/control"
)

func socketPrefix(m *mountinfo.Info) string {
	return fmt.Sprintf("@cachefilesd-go/%d:%d/", m.Major, m.Minor)
}

// NewSocket returns a name for the socket of a mount that has just been made.
// It ends in the time, because the kernel reuses a device number at once, while
// the process of its last mount may still be finishing.
func NewSocket(m *mountinfo.Info) string {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // every supported kernel has this clock
	return fmt.Sprintf("%s%020d", socketPrefix(m), now.Nano())
}

// dialSocket connects to the newest socket of a mount. Anyone can take an
// abstract name, so only those of the mounting user count.
func dialSocket(m *mountinfo.Info) (*control.Conn, error) {
	table, err := os.ReadFile("/proc/self/net/unix")
	if err != nil {
		return nil, err
	}
	prefix := socketPrefix(m)
	names := slices.DeleteFunc(strings.Fields(string(table)), func(word string) bool { return !strings.HasPrefix(word, prefix) })
	slices.Sort(names)
	_, owner, _ := strings.Cut(m.VFSOptions, "user_id=")
	owner, _, _ = strings.Cut(owner, ",")
	for _, name := range slices.Backward(slices.Compact(names)) {
		if conn, err := control.DialAbstract(name); err == nil {
			if strconv.Itoa(conn.UID()) == owner {
				return conn, nil
			}
			_ = conn.Close()
		}
	}
	return nil, control.ErrNobody
}
