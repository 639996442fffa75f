// Package fscache is the short way to put the cache in front of a server. It takes
// two calls:
//
//	client, err := fscache.Open(fscache.Config{Cache: cache.Config{Dir: dir}, Volume: "my-server"})
//	file, err := client.Open(fscache.Object{Key: name, Aux: etag, Size: size, Fetch: fetch})
//
// The file is an [io.ReaderAt] that fetches only what the cache lacks. Any number of
// callers can have one key open. They share its cached data and its fetches.
//
// The cache is as right as the aux data: that must change whenever the content does,
// and a fetch must fail if the server has another version by now.
//
// Packages cache, culling, volume, cookie and netfsread are the layers below. Use them
// for several volumes in one cache, or to keep the cache in step with your own writes.
//
// All methods are safe for concurrent use.
package fscache
