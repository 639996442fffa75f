// Package culling keeps a cache within its limits.
//
// One process per cache root, the keeper, removes objects that are not in use, in the
// order of the cache's [cache.CullPolicy]. It also deletes what is in the graveyard, and answers the
// control socket that package devctl can dial. The daemon is the keeper while it
// runs. Otherwise one of the processes that have called [Keep] is, and another
// takes over when that one ends, dies or is stopped by a signal.
//
// [KeepAsDaemon] and [KeepKernel] are what the daemon runs, on one of our caches and
// on the kernel's. With a [Binding], another program is the daemon.
//
// Readers never wait for the keeper. Without one, a cache that reaches its
// limits serves what it has and stores no more.
package culling
