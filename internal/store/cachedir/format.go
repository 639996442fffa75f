package cachedir

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

const (
	formatVersion = 2
	formatPrefix  = "cachefilesd-go format "
	// The signature is fixed by the Cache Directory Tagging Specification.
	tagContent = "Signature: 8a477f597d28d172789f06886806bc55\n# A cachefilesd-go cache. Backups can leave it out.\n"
	useInstead = "use ext4, XFS, btrfs or tmpfs"
)

// Reasons for which a folder cannot be a cache root.
var (
	ErrFormat      = errors.New("unknown cache format")
	ErrUnsupported = errors.New("unsuitable filesystem")
)

// readFormat returns the format version of the cache root top, or 0 if it is none. It
// refuses one that this release cannot read.
func readFormat(top *disk.File) (version int, err error) {
	content, err := ReadOwn(top, layout.FormatFile, 64)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return parseFormat(string(content))
}

func parseFormat(content string) (version int, _ error) {
	line, _, _ := strings.Cut(content, "\n")
	number, ok := strings.CutPrefix(line, formatPrefix)
	version, err := strconv.Atoi(number)
	switch {
	case !ok || err != nil || version < 1:
		return 0, fmt.Errorf("%w: %s is damaged; delete the cache, or choose another cache dir", ErrFormat, layout.FormatFile)
	case version > formatVersion:
		return 0, fmt.Errorf("%w: it has version %d and this release reads up to %d; upgrade, or choose another cache dir",
			ErrFormat, version, formatVersion)
	}
	return version, nil
}

func formatContent() []byte { return fmt.Appendln(nil, formatPrefix+strconv.Itoa(formatVersion)) }

// migrate brings an older root up to this version. All that version 1 has written is still
// read as it is, so that takes only a new label, which keeps older releases out.
func (r *Root) migrate() error {
	// On a full disk it can wait: to an older release, what it cannot read is a miss.
	if err := r.WriteOwn(layout.FormatFile, formatContent(), true); !disk.IsFull(err) {
		return err
	}
	return nil
}

// format marks a folder as a cache root.
func (r *Root) format() error {
	if err := r.refuseForeign(); err != nil {
		return err
	}
	// The tag makes backups skip the whole folder, other people's files too.
	shared := false
	err := r.Top.Each(func(name string) error {
		ours := name == layout.CacheDir || name == layout.GraveyardDir || name == "lost+found" || name == layout.TagFile ||
			strings.HasPrefix(name, layout.OwnPrefix)
		shared = shared || !ours
		return nil
	})
	if _, missing := r.Top.StatName(layout.TagFile); err == nil && !shared && missing != nil {
		err = r.WriteOwn(layout.TagFile, []byte(tagContent), true)
	}
	if err != nil {
		return err
	}
	return r.WriteOwn(layout.FormatFile, formatContent(), true)
}

// refuseForeign keeps culling away from a cache/ or graveyard/ that is
// something else, as it would be with /var for a root.
func (r *Root) refuseForeign() error {
	isGrave := func(name string) bool { return strings.Trim(name, "0123456789abcdef") == "" }
	for folder, belongs := range map[string]func(string) bool{layout.CacheDir: layout.IsVolumeName, layout.GraveyardDir: isGrave} {
		dir, err := r.Top.OpenDir(folder)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		err = dir.Each(func(name string) error {
			if belongs(name) {
				return nil
			}
			return fmt.Errorf("%w: %s/ holds %q, which no cache would; choose an empty folder", ErrFormat, folder, name)
		})
		dir.Close()
		if err != nil {
			return err
		}
	}
	return nil
}

// ReadOwn returns up to limit bytes of one of our small files in the top folder of a cache.
func ReadOwn(top *disk.File, name string, limit int64) ([]byte, error) {
	file, err := top.Open(name, unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	content := make([]byte, min(info.Size, limit))
	return content, file.Read(content, 0)
}

// WriteOwn replaces one of our small files in the top folder, in one step.
func (r *Root) WriteOwn(name string, content []byte, durable bool) error {
	file, err := r.NewOwn(r.Top)
	if err != nil {
		return err
	}
	defer file.Close()
	if err = file.Write(content, 0); err == nil && durable {
		err = file.Sync()
	}
	if err != nil {
		return err
	}
	if err := r.Top.Link(file, name); !errors.Is(err, fs.ErrExist) {
		return err
	}
	spare := fmt.Sprintf("%snew-%016x", layout.OwnPrefix, rand.Uint64())
	if err := r.Top.Link(file, spare); err != nil {
		return err
	}
	if err := r.Top.Rename(spare, r.Top, name); err != nil {
		return errors.Join(err, r.Top.Unlink(spare))
	}
	return nil
}

// probe tries everything that a blob needs of the filesystem.
func (r *Root) probe() error {
	st, err := r.Top.Statfs()
	if err != nil {
		return err
	}
	r.blockSize = max(blockSize(st), 4096)
	r.lateCount, r.overlay = st.Type == unix.BTRFS_SUPER_MAGIC, st.Type == unix.OVERLAYFS_SUPER_MAGIC

	file, err := r.Top.Temp(".")
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EISDIR) || st.Type == unix.PROC_SUPER_MAGIC {
		return fmt.Errorf("%w: it has no O_TMPFILE; %s", ErrUnsupported, useInstead)
	} else if err != nil {
		return err
	}
	defer file.Close()
	if err := file.SetXattr(layout.CoherencyXattr, []byte{0}); errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("%w: it has no user xattrs; %s", ErrUnsupported, useInstead)
	} else if err != nil {
		return err
	}
	const size = 16 << 20
	if err := file.Truncate(size); err != nil {
		return err
	}
	if info, err := file.Stat(); err != nil {
		return err
	} else if info.Allocated >= size {
		return fmt.Errorf("%w: it has no sparse files; %s", ErrUnsupported, useInstead)
	}
	if _, _, err := file.NextHole(0, size); err != nil {
		return err
	}
	if err := file.Write([]byte{0}, 0); err != nil {
		return err
	}
	return file.SyncData()
}
