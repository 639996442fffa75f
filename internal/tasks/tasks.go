// Package tasks tracks goroutines that a dead disk or server may never let go.
package tasks

import (
	"runtime"
	"sync"
	"time"
)

// A Group counts running tasks. Unlike sync.WaitGroup it accepts new tasks
// during a wait, and a wait can give up. The zero value is ready to use.
type Group struct {
	mu      sync.Mutex
	running int
	idle    chan struct{} // closed when running reaches zero; nil if nobody waits
}

// Go runs fn in a goroutine of the group.
func (g *Group) Go(fn func()) {
	g.Add()
	go func() {
		defer g.Done()
		GrowStack()
		fn()
	}()
}

// GrowStack gives a new goroutine the stack that a call to the cache or a source needs. To get there by
// doubling, with all the frames to move each time, took a sixth of a warm open.
//
//go:noinline
func GrowStack() {
	var room [12 << 10]byte
	runtime.KeepAlive(&room)
}

// Add counts one task that Done will end.
func (g *Group) Add() {
	g.mu.Lock()
	g.running++
	g.mu.Unlock()
}

// Done ends a task counted by Add.
func (g *Group) Done() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running--; g.running == 0 && g.idle != nil {
		close(g.idle)
		g.idle = nil
	}
}

// Idle returns a channel that is closed once no task runs.
func (g *Group) Idle() <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running == 0 {
		now := make(chan struct{})
		close(now)
		return now
	}
	if g.idle == nil {
		g.idle = make(chan struct{})
	}
	return g.idle
}

// Wait reports whether done was closed within limit.
func Wait(done <-chan struct{}, limit time.Duration) bool {
	if Closed(done) {
		return true
	}
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-done:
		return true
	case <-timer.C:
		return false
	}
}

// Closed reports whether done is closed.
func Closed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// A Signal wakes all that wait for a change. The zero value is ready to use.
type Signal struct {
	mu   sync.Mutex
	next chan struct{}
}

// Next returns a channel that the next Broadcast closes. Take it before
// looking at the state, so that no change is missed.
func (s *Signal) Next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

// Broadcast wakes the waiters.
func (s *Signal) Broadcast() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}
