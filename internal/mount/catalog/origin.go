package catalog

import (
	"bytes"
	"encoding/gob"
	"slices"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// Which volume a source has is known only once the source has answered. So each volume says
// what was asked for when it was last mounted, and what that turned out to be.

const originAux = "origin 1"

var originKey = store.FolderKey("", "origin")

// A Request is a source as the command line names it, and the volume if that does.
type Request struct{ Source, Volume string }

// An origin is stored as a gob, which keeps names that are not UTF-8. Its fields' names are part of the format.
type origin struct {
	Request Request
	Info    source.Info
	At      time.Time
}

type savedOrigin struct {
	content []byte
	saved   bool
	savedAt time.Time
}

// SetOrigin notes that request has led to the source which info describes.
func (c *Catalog) SetOrigin(request Request, info source.Info) {
	var content bytes.Buffer
	inner.Must(gob.NewEncoder(&content).Encode(origin{request, info, time.Now()}))
	defer c.lock()()
	c.origin = savedOrigin{content: content.Bytes()}
}

// writeOrigin stores the origin unless the cache has it.
func (c *Catalog) writeOrigin() (draft, error) {
	c.mu.Lock()
	o := c.origin
	due := o.content != nil && (!o.saved || time.Since(o.savedAt) > touchPause)
	if due {
		c.origin.savedAt = time.Now()
	}
	if c.mu.Unlock(); !due {
		return draft{}, nil
	}
	if o.saved {
		if there, err := inner.Of(c.volume).TouchWhole(originKey); there || err != nil {
			return draft{}, err
		}
	}
	committed, err := inner.Of(c.volume).WriteWhole(originKey, originAux, o.content)
	return draft{committed, func() { c.origin.saved = true }}, err
}

// Origins returns what request has led to in the cache in dir, the latest first.
func Origins(dir string, request Request) (infos []source.Info) {
	var origins []origin
	for _, content := range store.FindWhole(dir, originKey, originAux) {
		var o origin
		if gob.NewDecoder(bytes.NewReader(content)).Decode(&o) == nil && o.Request == request {
			origins = append(origins, o)
		}
	}
	slices.SortFunc(origins, func(a, b origin) int { return b.At.Compare(a.At) })
	for _, o := range origins {
		infos = append(infos, o.Info)
	}
	return infos
}
