package cachedir

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

const (
	formatVersion = 1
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

// CheckFormat reports whether top is a cache root already, and refuses one
// that this release cannot read.
func CheckFormat(top *disk.File) (formatted bool, err error) {
	file, err := top.Open(layout.FormatFile, unix.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return false, err
	}
	content := make([]byte, min(info.Size, 64))
	if err := file.Read(content, 0); err != nil {
		return false, err
	}
	return true, parseFormat(string(content))
}

func parseFormat(content string) error {
	line, _, _ := strings.Cut(content, "\n")
	number, ok := strings.CutPrefix(line, formatPrefix)
	version, err := strconv.Atoi(number)
	switch {
	case !ok || err != nil || version < 1:
		return fmt.Errorf("%w: %s is damaged; delete the cache, or choose another cache dir", ErrFormat, layout.FormatFile)
	case version > formatVersion:
		return fmt.Errorf("%w: it has version %d and this release reads up to %d; upgrade, or choose another cache dir",
			ErrFormat, version, formatVersion)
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
		ours := name == layout.CacheDir || name == layout.GraveyardDir || name == "lost+found" ||
			strings.HasPrefix(name, layout.OwnPrefix)
		shared = shared || !ours
		return nil
	})
	if err == nil && !shared {
		err = r.writeOnce(layout.TagFile, tagContent)
	}
	if err != nil {
		return err
	}
	return r.writeOnce(layout.FormatFile, formatPrefix+strconv.Itoa(formatVersion)+"\n")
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

// writeOnce makes a small file appear whole, unless another process was first.
func (r *Root) writeOnce(name, content string) error {
	file, err := r.Top.Temp(".")
	if err != nil {
		return err
	}
	defer file.Close()
	if err := file.Write([]byte(content), 0); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	if err := r.Top.Link(file, name); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return r.GiveToOwner(name)
}

// probe tries everything that a blob needs of the filesystem.
func (r *Root) probe() error {
	st, err := r.Top.Statfs()
	if err != nil {
		return err
	}
	r.blockSize = max(blockSize(st), 4096)
	r.lateCount = st.Type == unix.BTRFS_SUPER_MAGIC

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
