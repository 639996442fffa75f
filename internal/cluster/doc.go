// Package cluster makes a mount one of several that serve one source, and lets them send each other
// messages through etcd. Packages delegation and peer build on that.
//
// Nothing rests on when etcd ends a lease, which may be early. A member acts on what it has registered
// only for one lease after a heartbeat, counted from when that was sent. A heartbeat is a linearizable read
// which shows that the member is still live, and that it has answered each urgent message. So
// a member that has left one unanswered for a lease acts on nothing, and may be expelled.
//
// The keys, under /cachefilesd-go/NAME/:
//
//	who/live/ID        is on a short lease, and so goes when the member falls silent
//	who/kept/ID        is on the long lease that all the member's other keys are on
//	who/roll/ID        describes it, and is on none; it goes only once the member is sure to act on nothing
//	box/ID/in/FROM/N   is a message for it
//	box/ID/out/TO/N    stands for one that it has sent; the answer deletes both
//	evicted/PATH       is for the members that were away when PATH was evicted; it is on a lease of its own
//	last-evict         is put along with each of those
//
// A member that is on the roll and not kept is in limbo: it may hold anything.
package cluster
