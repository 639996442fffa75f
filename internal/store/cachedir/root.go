// Package cachedir is an open cache root: its folders, its space and its health.
package cachedir

import (
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// Config says which root to open, and how to use it.
type Config struct {
	Dir         string
	Limits      usage.Limits
	Rank        usage.Rank
	VerifyReads bool
	Log         *slog.Logger
	// Stats outlive the Root, which adds to them.
	Stats *Stats
	// Shed is called when space or descriptors run short. It closes the blobs that
	// are open without need, so that they can be culled, and reports whether there
	// were any. It must not block.
	Shed func() bool
	// Unculled is called at each store under a cap that no process culls for. It may be nil.
	Unculled func()
	// Fault is nil except in tests.
	Fault disk.Fault
}

// A Root is a cache root, open for one stretch of service. Once it has failed
// it stays failed; recovery opens a new one.
type Root struct {
	Config
	Top, Cache, Graveyard *disk.File
	Ledger                *usage.Ledger
	// Tasks holds every goroutine that may touch the disk through this Root.
	Tasks   tasks.Group
	Watcher disk.Watcher

	owner      disk.Info // of Top
	blockSize  int64
	lateCount  bool
	overlay    bool
	upperSince int64 // when the upper layer was first used; see InLowerLayer
	distrust   error // see Distrust
	wake       *disk.File

	ended chan struct{}
	end   sync.Once
	cause error // why it ended; set before ended is closed

	releases releases
	full     fullness
}

// Open opens the root, creating whatever it lacks.
func Open(cfg Config) (*Root, error) {
	r := &Root{Config: cfg, ended: make(chan struct{})}
	if err := r.open(); err != nil {
		r.closeFiles()
		return nil, fmt.Errorf("cache dir %s: %w", cfg.Dir, err)
	}
	return r, nil
}

func (r *Root) open() (err error) {
	if r.Top, err = disk.OpenRootWith(r.Dir, true, r.Fault); err != nil {
		return err
	}
	if r.owner, err = r.Top.Stat(); err != nil {
		return err
	}
	version, err := readFormat(r.Top)
	if err != nil {
		return err
	}
	// A cache on a full disk must still open, or nothing could cull it.
	if err := r.probe(); err != nil && (version == 0 || !disk.IsFull(err)) {
		return err
	}
	if version == 0 {
		err = r.format()
	} else if version < formatVersion && r.Rank != usage.Tool {
		err = r.migrate()
	}
	if err != nil {
		return err
	}
	if r.Cache, err = r.ownFolder(layout.CacheDir); err != nil {
		return err
	}
	if r.Graveyard, err = r.ownFolder(layout.GraveyardDir); err != nil {
		return err
	}
	if err := r.Top.Mkfifo(layout.WakeFIFO); err != nil {
		return err
	}
	if r.wake, err = r.OpenOwn(layout.WakeFIFO, unix.O_RDWR); err != nil {
		return err
	}
	return r.join()
}

// join enters the ledger.
func (r *Root) join() error {
	ledger, err := r.OpenOwn(layout.LedgerFile, unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer ledger.Close()
	if r.overlay { // to open it for writing has copied it up, if no process before us has
		if r.upperSince, err = ledger.Birth(); err != nil {
			return err
		} else if r.upperSince > time.Now().UnixNano() { // the clock has been set back, and cannot tell
			r.upperSince = 0
		}
	}
	if err = r.checkTrust(ledger); err == nil {
		r.Ledger, err = usage.Join(r.Top, r.Limits, r.Rank)
	}
	return err
}

// InLowerLayer reports whether the file that info describes is in a read-only layer of
// overlayfs. To change it in any way would copy all of it, and to delete it frees nothing.
func (r *Root) InLowerLayer(info disk.Info) bool { return r.overlay && info.Ctime < r.upperSince }

// IsOverlay reports whether the root is on overlayfs.
func (r *Root) IsOverlay() bool { return r.overlay }

// ownFolder makes and opens cache/ or graveyard/.
func (r *Root) ownFolder(name string) (*disk.File, error) {
	if _, err := r.Top.Mkdir(name); err != nil {
		return nil, err
	}
	dir, err := r.Top.OpenDir(name)
	if err != nil {
		return nil, err
	}
	info, err := dir.Stat()
	if err == nil && r.isGuest() && info.UID == 0 && dir.Each(func(string) error { return unix.ENOTEMPTY }) == nil {
		err = r.give(dir)
	}
	if me := os.Geteuid(); err == nil && me != 0 && int(info.UID) != me {
		err = fmt.Errorf("%s/ belongs to user %d; choose a cache dir of your own: %w", name, info.UID, fs.ErrPermission)
	}
	if err != nil {
		dir.Close()
		return nil, err
	}
	return dir, nil
}

// Close ends the service, waits for the tasks and closes the root. It blocks
// for as long as the disk does.
func (r *Root) Close() error {
	healthy := r.Healthy()
	r.Fail(ErrWithdrawn)
	r.releases.stop()
	<-r.Tasks.Idle()
	var err error
	if healthy {
		r.recordReleases()
		// What the ledger counts must be durable before it says that we left in order.
		if err = r.Cache.Sync(); err == nil {
			err = r.Ledger.Leave()
		}
	}
	r.closeFiles()
	return err
}

func (r *Root) closeFiles() {
	if r.Watcher.Close(); r.Ledger != nil {
		r.Ledger.Close()
	}
	for _, f := range []*disk.File{r.wake, r.Graveyard, r.Cache, r.Top} {
		if f != nil {
			f.Close()
		}
	}
}
