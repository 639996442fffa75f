package vfs

import (
	"container/list"
	"sync"
	"time"
)

// timedHolds hold something for each of a bounded number of nodes, for a while.
type timedHolds struct {
	limit int
	lasts time.Duration

	mu     sync.Mutex
	byAge  list.List // of *timedHold, oldest first
	byNode map[*Node]*list.Element
}

type timedHold struct {
	node    *Node
	release func()
	timer   *time.Timer
}

// add calls release once the time is up, or another takes its place.
func (k *timedHolds) add(n *Node, release func()) {
	item := &timedHold{node: n, release: release}
	k.mu.Lock()
	defer k.mu.Unlock()
	out := k.byNode[n]
	if out == nil && len(k.byNode) >= k.limit {
		out = k.byAge.Front()
	}
	if out != nil {
		go k.removeLocked(out)()
	}
	if k.byNode == nil {
		k.byNode = map[*Node]*list.Element{}
	}
	element := k.byAge.PushBack(item)
	k.byNode[n] = element
	item.timer = time.AfterFunc(k.lasts, func() {
		k.mu.Lock()
		current := k.byNode[n] == element
		if current {
			k.removeLocked(element)
		}
		if k.mu.Unlock(); current {
			release()
		}
	})
}

func (k *timedHolds) removeLocked(element *list.Element) (release func()) {
	item, _ := k.byAge.Remove(element).(*timedHold)
	delete(k.byNode, item.node)
	item.timer.Stop()
	return item.release
}

func (k *timedHolds) has(n *Node) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.byNode[n] != nil
}

// take returns what releases that which is kept for n, or nil.
func (k *timedHolds) take(n *Node) (release func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if element := k.byNode[n]; element != nil {
		return k.removeLocked(element)
	}
	return nil
}

// clear releases all.
func (k *timedHolds) clear() {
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
