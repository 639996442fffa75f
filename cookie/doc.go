// Package cookie is a client's handle on one cached file.
//
// [Acquire] names the file by its key, and its version by size and aux data:
// whatever the server offers to tell two versions apart, such as a change
// counter or an ETag. Cached data is used only if both match. Acquiring does no
// I/O and costs little memory, so a client can hold a cookie for each inode.
//
// Between [Cookie.Use] and [Cookie.Unuse] the cached data is open and safe from
// culling. Package netfsread reads it, fetches what is missing, and calls both
// for you.
//
// When the file changes on the server, call [Cookie.Invalidate]. When the
// client changes it, keep the cache in step:
//
//	c.PrepareWrite()  // from here on, a crash discards the cached data
//	// send the write to the server; if that fails, Invalidate
//	c.Write(p, off)   // or Resize
//	c.Update(aux)     // the server's aux data after the last write
//
// Trouble with the cache's disk turns into misses. No method waits on it for more
// than a few seconds, or a minute where it has to sync. Errors are for misuse, but for
// an [Cookie.Invalidate] that a later run could not tell from none.
// All methods are safe for concurrent use.
package cookie
