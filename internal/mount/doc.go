// Package mount serves a source through FUSE, with its data from the cache.
//
// This package has the wiring, and turns requests and replies into calls and back. It
// speaks go-fuse's raw protocol, because node IDs, leases and listing offsets must be
// ours. The filesystem itself is package vfs, which builds on nametree and coherence.
package mount
