package cachedir

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
)

// Bury moves the folder name in parent to the graveyard, for the keeper to delete.
func (r *Root) Bury(parent *disk.File, name string) error {
	grave := fmt.Sprintf("%08x%016x", time.Now().Unix(), rand.Uint64())
	if err := parent.Rename(name, r.Graveyard, grave); err != nil {
		return err
	}
	defer r.Wake()
	return r.Ledger.RequestRecount() // the stock daemon empties the graveyard without a word
}
