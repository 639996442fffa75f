// Package peer lets the members of a cluster read from each other's caches.
//
// A file is cut into stripes, and groupcache's ring gives each an owner, by its path and place, or with hard links by its version and place. A miss goes to the owner, which
// answers from its cache, and first fills that if need be. It sends only what it has stored, and so what has passed all
// the checks against the source that its own hits rest on. Before an owner goes to the source, it asks the
// member that would own the stripe without it, which has the bytes if the owner has joined since they were read.
//
// No request waits for another that could wait for it: a member fills only the stripes that it takes for its own, no fetch
// spans two stripes, and such a fill takes none of the memory that fetches from peers hold.
//
// A request is an HTTP GET; see request.go. The answer is 200 with the bytes and then their checksum, or 409 if the peer
// is well but has not got that version. Anything else, or no answer in time, has the peer avoided; see standing.go.
//
// groupcache's Group and HTTPPool are left out. With no memory cache, which an evict could not reach, they would add only
// a copy of each range, package variables, and the passing on of requests between members whose lists differ.
package peer
