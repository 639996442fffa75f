package rig

import (
	"bytes"
	"context"
	"encoding/binary"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// A File is a file on the server.
type File struct {
	Key     string
	Fetched atomic.Int64 // bytes

	mu      sync.Mutex
	data    []byte
	version int
}

// NewFile returns a file of size bytes that depend on key.
func NewFile(key string, size int) *File {
	var seed uint64
	for _, c := range []byte(key) {
		seed = seed*131 + uint64(c)
	}
	return &File{Key: key, data: testkit.Bytes(seed, size)}
}

// Data returns the content, which the caller must not change.
func (f *File) Data() []byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.data
}

// Aux returns the aux data of the current version.
func (f *File) Aux() []byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	return strconv.AppendInt([]byte("v"), int64(f.version), 10)
}

// Size returns the size.
func (f *File) Size() int64 { return int64(len(f.Data())) }

// Set makes data the next version.
func (f *File) Set(data []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.data = data
	f.version++
}

// Resize makes a longer or shorter copy the next version.
func (f *File) Resize(size int) {
	next := make([]byte, size)
	copy(next, f.Data())
	f.Set(next)
}

// Write makes a copy with p at off the next version.
func (f *File) Write(p []byte, off int) {
	next := make([]byte, max(len(f.Data()), off+len(p)))
	copy(next, f.Data())
	copy(next[off:], p)
	f.Set(next)
}

// Fetch is a netfsread.FetchFunc.
func (f *File) Fetch(_ context.Context, p []byte, off int64) (int, error) {
	n, err := bytes.NewReader(f.Data()).ReadAt(p, off)
	f.Fetched.Add(int64(n))
	return n, err
}

// HitRatio reads files of one size, which it knows by their numbers, and returns the share of the bytes that were not fetched.
func (r *Rig) HitRatio(reads []int, size int) float64 {
	r.T.Helper()
	var fetched int64
	data := testkit.Bytes(1, size)
	for _, file := range reads {
		binary.BigEndian.PutUint64(data, uint64(file))
		fetched += r.Read(&File{Key: strconv.Itoa(file), data: data})
	}
	return 1 - float64(fetched)/float64(size*len(reads))
}
