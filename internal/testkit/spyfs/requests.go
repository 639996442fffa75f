package spyfs

import "github.com/hanwen/go-fuse/v2/fuse"

// Lookup implements fuse.RawFileSystem.
func (s *FS) Lookup(c <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	defer s.entered(name, out)
	return s.serveName(Lookup, name, func() fuse.Status { return s.RawFileSystem.Lookup(c, h, name, out) })
}

// Create implements fuse.RawFileSystem.
func (s *FS) Create(c <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	defer s.entered(name, &out.EntryOut)
	return s.serveName(Other, name, func() fuse.Status { return s.RawFileSystem.Create(c, in, name, out) })
}

func (s *FS) entered(name string, out *fuse.EntryOut) {
	s.names.Store(out.NodeId, name)
	s.coarsen(&out.Attr)
}

// GetAttr implements fuse.RawFileSystem.
func (s *FS) GetAttr(c <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	defer s.coarsen(&out.Attr)
	status := s.serve(GetAttr, in.NodeId, func() fuse.Status { return s.RawFileSystem.GetAttr(c, in, out) })
	if hold := s.nextAttrs.Swap(nil); hold != nil {
		(*hold)()
	}
	return status
}

// SetAttr implements fuse.RawFileSystem.
func (s *FS) SetAttr(c <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	defer s.coarsen(&out.Attr)
	return s.serve(Other, in.NodeId, func() fuse.Status { return s.RawFileSystem.SetAttr(c, in, out) })
}

// Statx has the kernel fall back on GetAttr.
func (s *FS) Statx(<-chan struct{}, *fuse.StatxIn, *fuse.StatxOut) fuse.Status { return fuse.ENOSYS }

// Open implements fuse.RawFileSystem.
func (s *FS) Open(c <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return s.serve(Open, in.NodeId, func() fuse.Status { return s.RawFileSystem.Open(c, in, out) })
}

// Read implements fuse.RawFileSystem.
func (s *FS) Read(c <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var data []byte
	status := s.serve(Read, in.NodeId, func() fuse.Status {
		result, status := s.RawFileSystem.Read(c, in, buf)
		if status.Ok() {
			data, status = result.Bytes(buf)
			s.bytesRead.Add(int64(len(data)))
		}
		return status
	})
	if gate := s.heldReads.Load(); gate != nil {
		<-*gate
	}
	if !status.Ok() { // with a result, go-fuse would answer that the file has ended
		return nil, status
	}
	return fuse.ReadResultData(data), status
}

// Writev has go-fuse fall back on Write.
func (s *FS) Writev(<-chan struct{}, *fuse.WriteIn, [][]byte) (uint32, fuse.Status) {
	return 0, fuse.ENOSYS
}

// Write implements fuse.RawFileSystem.
func (s *FS) Write(c <-chan struct{}, in *fuse.WriteIn, data []byte) (n uint32, status fuse.Status) {
	status = s.serve(Write, in.NodeId, func() (status fuse.Status) {
		n, status = s.RawFileSystem.Write(c, in, data)
		return status
	})
	return n, status
}

// Flush crosses the network only if the hook wants it to fail: no protocol has
// a request for it.
func (s *FS) Flush(c <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if hook := s.hook.Load(); hook != nil && *hook != nil {
		return s.serve(Flush, in.NodeId, func() fuse.Status { return s.RawFileSystem.Flush(c, in) })
	}
	return s.RawFileSystem.Flush(c, in)
}

// Fsync implements fuse.RawFileSystem.
func (s *FS) Fsync(c <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return s.serve(Fsync, in.NodeId, func() fuse.Status { return s.RawFileSystem.Fsync(c, in) })
}

// ReadDir implements fuse.RawFileSystem.
func (s *FS) ReadDir(c <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return s.serve(List, in.NodeId, func() fuse.Status { return s.RawFileSystem.ReadDir(c, in, out) })
}

// ReadDirPlus implements fuse.RawFileSystem.
func (s *FS) ReadDirPlus(c <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return s.serve(List, in.NodeId, func() fuse.Status { return s.RawFileSystem.ReadDirPlus(c, in, out) })
}

// StatFs implements fuse.RawFileSystem.
func (s *FS) StatFs(c <-chan struct{}, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	if s.opts.EmptyStatfs {
		return fuse.OK
	}
	return s.RawFileSystem.StatFs(c, h, out)
}
