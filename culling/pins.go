package culling

import (
	"sync"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/disk"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
)

// pinLists are the volumes' lists of pins. Each is read again only once it has changed.
type pinLists struct {
	mu    sync.Mutex // guards the rest; held across I/O
	lists map[string]pinList
}

type pinList struct {
	file disk.Info
	pins store.Pins
}

// of returns the pins that the volume whose folder in cache is called volume has now.
func (l *pinLists) of(cache *disk.File, volume string) (store.Pins, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	file, err := cache.StatName(volume + "/" + layout.PinList)
	if file.Atime = 0; err != nil {
		delete(l.lists, volume)
		return store.Pins{}, store.UnlessGone(err)
	} else if list := l.lists[volume]; list.file == file {
		return list.pins, nil
	}
	pins, err := store.ReadPins(cache, volume)
	if l.lists == nil {
		l.lists = map[string]pinList{}
	}
	if err == nil {
		l.lists[volume] = pinList{file, pins}
	}
	return pins, err
}
