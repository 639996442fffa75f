package locks

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func noLocks() (*source.LockOwner, error) { return nil, source.ErrNoLocks }

func TestOwnersExcludeEachOtherOnASourceWithoutLocks(t *testing.T) {
	var table Table[string]
	lock := func(owner uint64, via string, start int64) error {
		return table.As(Key{Owner: owner}, via, noLocks, func(o *source.LockOwner) error {
			return o.SetLock(&unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
		})
	}
	tk.Check(t, lock(1, "a", 0))
	tk.Check(t, lock(1, "b", 5))
	tk.Is(t, lock(2, "c", 9), unix.EAGAIN)
	tk.Check(t, lock(2, "c", 15))

	table.DropAll("a") // the owner has another handle
	tk.Is(t, lock(2, "c", 0), unix.EAGAIN)
	table.DropAll("b")
	tk.Check(t, lock(2, "c", 0))

	table.Drop(Key{Owner: 2})
	tk.Equal(t, "in use, or with a descriptor", table.InUse() || table.standIn != nil, false)
}

func TestAnOwnerThatCannotOpenLeavesNothing(t *testing.T) {
	var table Table[string]
	tk.Is(t, table.As(Key{}, "a", func() (*source.LockOwner, error) { return nil, unix.EIO }, nil), unix.EIO)
	tk.Equal(t, "in use", table.InUse(), false)
}
