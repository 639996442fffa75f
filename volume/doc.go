// Package volume groups the cached objects of one source, such as one exported
// filesystem or one bucket.
//
// A volume has a key, which names it in the cache, and coherency data, which
// says what it was a cache of. If the coherency data on disk differs from what
// [Acquire] is given, all of the volume's objects are discarded.
//
// One process at a time owns a volume. The ownership is a kernel lock, so it
// ends when the process does.
//
// A volume works whatever the state of its cache. While that is unbound, full
// or failing, the volume's cookies miss, and they cache again when it is back.
//
// [Volume.Cached], [Volume.Pin] and [Volume.Evict] are what the program's status, pin
// and evict commands do. Unlike the methods of a cookie, they wait for the disk and
// report its errors.
//
// All methods are safe for concurrent use.
package volume
