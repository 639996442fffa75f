package store

// A BackingRef keeps a complete blob open for the kernel to read in passthrough.
// It outlasts the root's service, as the kernel's own reference does.
type BackingRef struct{ blob *Blob }

// BackingRef returns a reference if the kernel may read the file with nobody checking.
func (a Access) BackingRef() (BackingRef, bool) {
	b := a.blob
	if b == nil || b.volume.root.VerifyReads || !b.Usable() || b.checkSeal() != nil || !b.complete() {
		return BackingRef{}, false
	}
	b.Hold()
	return BackingRef{b}, true
}

// Control lends the file's descriptor to fn.
func (r BackingRef) Control(fn func(fd int) error) error { return r.blob.file.Control(fn) }

// Release drops the reference.
func (r BackingRef) Release() { r.blob.Release() }
