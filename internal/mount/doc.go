// Package mount serves a source through FUSE, with its data from the cache.
//
// It speaks go-fuse's raw protocol, because passthrough needs control of inode
// identity: the kernel cannot have one inode open on two backing files, or on
// a backing file and through the page cache. So a file of the source can have
// several faces, each one a kernel inode. A look-up gives the current face, and
// an open that its face cannot serve is answered with ESTALE, which makes the
// kernel look the name up again.
//
// Lock order, first to last:
//
//	a route, file.mu, the locks of package content, tree.mu
//
// A route and file.mu are held while the source answers. Work that takes them
// runs through ask, so that a caller who is killed need not wait for it.
//
// Telling the kernel to drop pages or names can wait for a request that we have
// not answered yet, so that is left to the notifier's goroutines. Dropping
// attributes waits for nothing, and may be done anywhere.
package mount
