package catalog

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
)

const (
	// savePause is how often changes are saved.
	savePause = 2 * time.Second
	// savedPerSecond spaces out the saves of a large listing that keeps changing.
	savedPerSecond = 1 << 20
	// touchPause is how often a listing that is used from memory counts as used in the cache.
	touchPause = time.Minute
	// maxBytes bounds the listings in memory, but for the last minKept that were used.
	maxBytes, minKept = 32 << 20, 16
)

// lock locks the catalog, and makes room for what the caller may load.
func (c *Catalog) lock() (unlock func()) {
	c.mu.Lock()
	for c.bytes > maxBytes && c.folders.Len() > minKept {
		// If saves fail or lag too far, the oldest changes are lost.
		if _, f, _ := c.folders.GetOldest(); f.isDirty() && c.bytes < 4*maxBytes {
			select {
			case c.crowded <- struct{}{}:
			default:
			}
			break
		}
		c.folders.RemoveOldest()
	}
	return c.mu.Unlock
}

// Run saves changes soon after they are made, until quit is closed.
func (c *Catalog) Run(quit <-chan struct{}) {
	for hurried := false; ; {
		err := c.save(hurried)
		crowded := c.crowded
		if err != nil { // they stay dirty, and the cache has said what ails it
			crowded = nil
		}
		select {
		case <-quit:
			return
		case <-crowded:
			hurried = true
		case <-time.After(savePause):
			hurried = false
		}
	}
}

// Sync makes sure that all which has been changed or used is durable.
func (c *Catalog) Sync() error {
	c.mu.Lock()
	for _, f := range c.folders.Values() {
		if f.used {
			f.savedAt = time.Time{}
		}
	}
	c.origin.savedAt = time.Time{}
	c.mu.Unlock()
	return c.save(true)
}

// A draft is an object on its way to the cache. The zero value is none.
type draft struct {
	committed func() bool
	saved     func() // is called under Catalog.mu
}

var errLost = errors.New("a listing was not committed")

// save writes the listings that are due, or with all, each that is dirty.
func (c *Catalog) save(all bool) error {
	c.saving.Lock()
	defer c.saving.Unlock()
	c.mu.Lock()
	paths, obsolete := c.folders.Keys(), slices.Collect(maps.Keys(c.obsolete))
	c.mu.Unlock()

	d, failure := c.writeOrigin()
	drafts := []draft{d}
	for i := 0; i < len(paths) && failure == nil; i++ {
		d, failure = c.write(paths[i], all)
		drafts = append(drafts, d)
	}
	if drafts = slices.DeleteFunc(drafts, func(d draft) bool { return d.committed == nil }); len(drafts) > 0 {
		if err := inner.Of(c.volume).Commit(); err != nil {
			return errors.Join(failure, err)
		}
	}
	c.mu.Lock()
	for _, d := range drafts {
		if d.committed() {
			d.saved()
		} else {
			failure = cmp.Or(failure, errLost)
		}
	}
	if c.mu.Unlock(); failure != nil {
		return failure
	}
	return c.evict(obsolete)
}

// evict deletes the stored listings of folders that have gone or moved. Until what has replaced them is durable, a crash would need them.
func (c *Catalog) evict(obsolete []string) error {
	var keys []string
	c.mu.Lock()
	for _, path := range obsolete {
		if c.obsolete[path] { // or else another folder has been stored there
			keys = append(keys, listingKey(path))
		}
		delete(c.obsolete, path)
	}
	if c.mu.Unlock(); len(keys) == 0 {
		return nil
	}
	return c.volume.Evict(keys...)
}

// write stores the listing of path if it is due, or has been culled while it was in use.
func (c *Catalog) write(path string, hurried bool) (draft, error) {
	c.mu.Lock()
	f, _ := c.folders.Peek(path)
	touches := f != nil && !f.isDirty() && f.used && time.Since(f.savedAt) > touchPause && (len(f.entries) > 0 || f.complete)
	if c.mu.Unlock(); touches {
		there, err := inner.Of(c.volume).TouchWhole(listingKey(path))
		if err != nil {
			return draft{}, err
		}
		c.mu.Lock()
		if f.savedAt, f.used = time.Now(), false; !there {
			f.edits++
		}
		c.mu.Unlock()
	}
	c.mu.Lock()
	f, _ = c.folders.Peek(path)
	if f == nil || !f.isDirty() || !hurried && len(c.obsolete) == 0 && time.Since(f.savedAt) < time.Duration(len(f.entries))*time.Second/savedPerSecond {
		c.mu.Unlock()
		return draft{}, nil
	}
	content, edits := f.encode(), f.edits
	f.savedAt, f.used = time.Now(), false
	delete(c.obsolete, path)
	c.weigh(f)
	c.mu.Unlock()
	committed, err := inner.Of(c.volume).WriteWhole(listingKey(path), listingAux, content)
	return draft{committed, func() { f.saved = edits }}, err
}
