// Package netfsread reads a remote file through the cache.
//
// A client supplies a [FetchFunc] and gets an [io.ReaderAt]. Each read is split
// into subrequests that run concurrently: ranges that are cached, ranges to
// fetch from the server, and ranges known to be zeros. In a file that is partly
// cached, SEEK_DATA and SEEK_HOLE give the ranges, checked against the record of
// what was stored. A short fetch is resubmitted from where it stopped. A cache
// read that fails falls back to the server. What is fetched is stored after the
// reader has it.
//
// Fetches are whole granules of 256 KiB, up to 1 MiB at a time. Readers of one
// missing range share one fetch, which runs under a context of its own: a
// reader that gives up fails no other. Sequential reads set off read-ahead,
// with several fetches under way, within a [Budget] of memory.
//
// A FetchFunc must not read through a Reader of the same cookie, or it may wait
// for itself. All methods are safe for concurrent use.
package netfsread
