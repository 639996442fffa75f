package vfs

import (
	"container/list"
	"sync"
	"time"
)

// A keeper holds something for each of a bounded number of nodes, for a while.
type keeper struct {
	limit int
	lasts time.Duration

	mu    sync.Mutex
	byAge list.List // of *kept, oldest first
	kept  map[*Node]*list.Element
}

type kept struct {
	node    *Node
	release func()
	timer   *time.Timer
}

// keep calls release once the time is up, or another takes its place.
func (k *keeper) keep(n *Node, release func()) {
	item := &kept{node: n, release: release}
	k.mu.Lock()
	defer k.mu.Unlock()
	out := k.kept[n]
	if out == nil && len(k.kept) >= k.limit {
		out = k.byAge.Front()
	}
	if out != nil {
		go k.removeLocked(out)()
	}
	if k.kept == nil {
		k.kept = map[*Node]*list.Element{}
	}
	element := k.byAge.PushBack(item)
	k.kept[n] = element
	item.timer = time.AfterFunc(k.lasts, func() {
		k.mu.Lock()
		current := k.kept[n] == element
		if current {
			k.removeLocked(element)
		}
		if k.mu.Unlock(); current {
			release()
		}
	})
}

func (k *keeper) removeLocked(element *list.Element) (release func()) {
	item, _ := k.byAge.Remove(element).(*kept)
	delete(k.kept, item.node)
	item.timer.Stop()
	return item.release
}

// take returns what releases that which is kept for n, or nil.
func (k *keeper) take(n *Node) (release func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if element := k.kept[n]; element != nil {
		return k.removeLocked(element)
	}
	return nil
}

// clear releases all.
func (k *keeper) clear() {
	var releases []func()
	k.mu.Lock()
	for k.byAge.Len() > 0 {
		releases = append(releases, k.removeLocked(k.byAge.Front()))
	}
	k.mu.Unlock()
	for _, release := range releases {
		release()
	}
}
