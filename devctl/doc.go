// Package devctl speaks the command language of the kernel's /dev/cachefiles,
// from both ends.
//
// A daemon writes one command at a time: dir, tag, secctx, the limits brun,
// bcull, bstop, frun, fcull and fstop, debug, bind, and then cull and inuse.
// Reading gives a [State] line. The grammar and the errnos are the kernel's, and
// [errors.Is] finds the errno in every refusal.
//
// A [Client] is the daemon's end, on the real device ([OpenDevice]) or on the
// socket of a cache's keeper ([Dial]). A [Session] is the device's end, in front
// of a [Backend] that does the work.
package devctl
