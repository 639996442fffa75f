package mount

import (
	"encoding/hex"
	"testing"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// If either of these changes, every cache that a mount has written goes cold.
func TestVolumeKeyAndAuxDataAreFixed(t *testing.T) {
	key := VolumeKey(source.Info{Name: "/mnt/my data", Identity: "nfs4,server:/export,/", Place: "/mnt/my data"})
	tk.Equal(t, "volume key", key, ";mnt;my;data,f4d8caae1391535d")
	attr := source.Attr{ID: source.ID{Ino: 5, Birth: 6}, Mtime: source.Time{Sec: 1, Nsec: 2}, Ctime: source.Time{Sec: 3, Nsec: 4}, ETag: "e", Numbering: source.Lasting}
	tk.Equal(t, "aux data", hex.EncodeToString(attr.Aux()),
		"0000000000000001"+"00000002"+"0000000000000003"+"00000004"+"0000000000000005"+"0000000000000006"+"65")
}
