// Package cache manages a cache root: the folder on a local disk that holds
// volumes, and the limits on its space.
//
// Package fscache does all that most programs need. The others call [Open], acquire
// a volume with package volume, and read through packages cookie and netfsread. One that keeps several
// caches can name them in a [Registry], as the kernel's FS-Cache does: a client
// then looks a cache up by tag, even before it is bound, and caching starts
// when it is.
//
// The cache never fails a read. When its disk returns errors or stalls, it
// enters [IOError], reads go to the server, and it probes the disk until it can
// return to [Active]. Nothing here deletes objects to stay within the limits;
// for that, call culling.Keep. A cache with a cap warns if nobody has.
//
// All methods are safe for concurrent use.
package cache
