// Package layout names everything in a cache root. docs/format.md describes it.
package layout

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// The entries of a root. It may hold other people's files, hence the prefix.
const (
	CacheDir     = "cache"
	GraveyardDir = "graveyard"
	TagFile      = "CACHEDIR.TAG"
	OwnPrefix    = "cachefilesd-go."
	FormatFile   = OwnPrefix + "format"
	LedgerFile   = OwnPrefix + "usage"
	WakeFIFO     = OwnPrefix + "wake"
	KeeperLock   = OwnPrefix + "keeper"
	KeeperSocket = OwnPrefix + "sock"
	HistoryFile  = OwnPrefix + "history"
)

// The bytes of KeeperLock that the keeper and a daemon hold locks on.
const (
	KeeperByte = 0
	DaemonByte = 1
)

// Extended attributes.
const (
	CoherencyXattr = "user.CacheFiles.cache"
	RecordXattr    = "user.CacheFiles.record"
	OwnerXattr     = "user.CacheFiles.owner"
	EvictedXattr   = "user.CacheFiles.evicted"
	TagXattr       = "user.CacheFiles.tag" // on KeeperLock
)

// Size limits. Aux and coherency data must fit an xattr on ext4 with 1 KiB blocks.
const (
	MaxKey = 4096
	MaxAux = 512
)

// CheckKey returns an error that wraps invalid if no blob can have key.
func CheckKey(key string, invalid error) error {
	if key == "" || len(key) > MaxKey {
		return fmt.Errorf("%w: a key has 1 to %d bytes, not %d", invalid, MaxKey, len(key))
	}
	return nil
}

// DefaultTag is the name of a cache that was given none.
const DefaultTag = "CacheFiles"

// Fans is the number of folders that a volume spreads its blobs over.
const Fans = 256

// maxName leaves room in NAME_MAX for a companion's prefix.
const maxName = 254

// FanOf returns the fan of a blob's key.
func FanOf(key string) int { return int(xxhash.Sum64String(key) % Fans) }

// FanName returns the name of a fan folder.
func FanName(fan int) string { return "@" + hex.EncodeToString([]byte{byte(fan)}) }

// VolumeName returns the name of a volume's folder.
func VolumeName(key string) string { return encode(key, "I", "J", "J+") }

// VolumeKeyOf undoes VolumeName, unless name is no volume's or has the key hashed.
func VolumeKeyOf(name string) (key string, ok bool) {
	key = decode(name, "I", "J")
	return key, key != "" && VolumeName(key) == name
}

// BlobName returns the name of a blob in its fan folder.
func BlobName(key string) string { return encode(key, "D", "E", "T") }

// KeyOf undoes BlobName, unless name is no blob's or has the key hashed.
func KeyOf(name string) (key string, ok bool) {
	key = decode(name, "D", "E")
	return key, key != "" && BlobName(key) == name
}

// CompanionName returns the name of the file that holds a blob's record when
// an xattr cannot.
func CompanionName(blob string) string { return "S" + blob }

// SpareName is the name that a companion has just before it replaces another.
const SpareName = "S+"

// BlobOf returns the blob that name is the companion of, if it is one.
func BlobOf(name string) (blob string, ok bool) {
	blob, ok = strings.CutPrefix(name, "S")
	return blob, ok && (name == SpareName || startsWith(blob, "DET"))
}

// IsFolderName reports whether a folder under cache/ may be called name.
func IsFolderName(name string) bool { return startsWith(name, "IJ@+") }

// IsVolumeName reports whether a volume's folder may be called name.
func IsVolumeName(name string) bool { return startsWith(name, "IJ") }

// IsFileName reports whether a file under cache/ may be called name.
func IsFileName(name string) bool { return startsWith(name, "DSET") }

func startsWith(name, letters string) bool {
	return name != "" && strings.IndexByte(letters, name[0]) >= 0
}

func encode(key, plain, encoded, hashed string) string {
	printable := !strings.ContainsFunc(key, func(r rune) bool { return r <= ' ' || r > '~' || r == '/' })
	if printable && len(key) < maxName {
		return plain + key
	}
	if base64.RawURLEncoding.EncodedLen(len(key)) < maxName {
		return encoded + base64.RawURLEncoding.EncodeToString([]byte(key))
	}
	sum := sha256.Sum256([]byte(key))
	return hashed + hex.EncodeToString(sum[:])
}

// decode returns the key that name stands for, if it stands for any.
func decode(name, plain, encoded string) string {
	if rest, ok := strings.CutPrefix(name, encoded); ok {
		raw, _ := base64.RawURLEncoding.DecodeString(rest)
		return string(raw)
	}
	return strings.TrimPrefix(name, plain)
}

// PinList is the file in a volume's folder that lists its pinned paths.
const PinList = "Spins"

// NumberList is the file in a volume's folder that has the inode numbers which a mount must remember.
const NumberList = "Sinodes"
