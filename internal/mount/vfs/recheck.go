package vfs

// recheckAhead has the file n, which is being opened, looked at in the background if its recheck is near.
// So a program that keeps reading a set does not wait for each file of it once in every period.
func (n *Node) recheckAhead() {
	fs, ds := n.fs, &n.fs.delegations
	if !fs.Delegates || fs.Guard.Source {
		return
	} else if _, age := n.file.Version(); age < fs.Recheck*3/4 || !n.isCovered() {
		return
	}
	ds.counting.Lock()
	defer ds.counting.Unlock()
	l := fs.tree.Last(n.at)
	if l.Dir == nil || len(ds.rechecking) >= statters || ds.rechecking[n] {
		return
	}
	ds.rechecking[n] = true
	fs.work.Go(func() {
		fs.recheck(l.Dir.ID(), l.Name)
		ds.counting.Lock()
		defer ds.counting.Unlock()
		delete(ds.rechecking, n)
	})
}

// recheck looks a name up at the source. If that fails, the next open asks.
func (fs *FS) recheck(folder uint64, name string) {
	dir, release := fs.Use(folder)
	if dir == nil {
		return
	}
	defer release()
	pathLock, err := fs.tree.LockPathTo(fs.running, dir.link(name))
	if err != nil {
		return
	}
	defer pathLock.End()
	if c, err := dir.lookupAtSource(fs.running, dir.link(name)); err == nil {
		c.End()
	}
}
