package wire

// The extensions of OpenSSH that we use.
const (
	ExtFsync    = "fsync@openssh.com"
	ExtHardlink = "hardlink@openssh.com"
	ExtLimits   = "limits@openssh.com"
	ExtLsetstat = "lsetstat@openssh.com"
	ExtRename   = "posix-rename@openssh.com"
	ExtStatvfs  = "statvfs@openssh.com"
)

// OpenFlags say how to open a file.
type OpenFlags uint32

// The flags.
const (
	Read OpenFlags = 1 << iota
	Write
	Append
	Create
	Truncate
	Exclusive
)

// A Handle is an open file or folder.
type Handle string

// Done is a Call with no result.
type Done = Call[struct{}]

func ask[T any](c *Client, request encoder, kind byte, parse func(*decoder) T) Call[T] {
	return Call[T]{c.send(request, nil, nil), kind, func(call *call) T { return parse(&call.body) }}
}

func (c *Client) do(request encoder) Done {
	return Done{call: c.send(request, nil, nil), kind: kindStatus}
}

func (c *Client) attrs(request encoder) Call[Attrs] {
	return ask(c, request, kindAttrs, (*decoder).attrs)
}

func (c *Client) handle(request encoder) Call[Handle] {
	return ask(c, request, kindHandle, func(d *decoder) Handle { return Handle(d.text()) })
}

func (c *Client) name(request encoder) Call[string] {
	return ask(c, request, kindName, func(d *decoder) string {
		d.short = d.uint32() == 0
		return d.text()
	})
}

// Open opens a file. attrs are for one that it creates.
func (c *Client) Open(path string, flags OpenFlags, attrs Attrs) Call[Handle] {
	return c.handle(request(kindOpen).text(path).uint32(uint32(flags)).attrs(attrs))
}

// Close ends a handle. Many servers store a file only now.
func (c *Client) Close(h Handle) Done { return c.do(request(kindClose).text(string(h))) }

// Lstat describes a path. Some servers follow a symlink even so.
func (c *Client) Lstat(path string) Call[Attrs] { return c.attrs(request(kindLstat).text(path)) }

// Stat describes what a path leads to.
func (c *Client) Stat(path string) Call[Attrs] { return c.attrs(request(kindStat).text(path)) }

// Fstat describes an open file.
func (c *Client) Fstat(h Handle) Call[Attrs] { return c.attrs(request(kindFstat).text(string(h))) }

// Setstat changes what a path leads to.
func (c *Client) Setstat(path string, a Attrs) Done {
	return c.do(request(kindSetstat).text(path).attrs(a))
}

// Lsetstat is Setstat that follows no symlink, and sets no size. It needs ExtLsetstat.
func (c *Client) Lsetstat(path string, a Attrs) Done {
	return c.do(extension(ExtLsetstat).text(path).attrs(a))
}

// Fsetstat changes an open file.
func (c *Client) Fsetstat(h Handle, a Attrs) Done {
	return c.do(request(kindFsetstat).text(string(h)).attrs(a))
}

// Fsync needs ExtFsync.
func (c *Client) Fsync(h Handle) Done { return c.do(extension(ExtFsync).text(string(h))) }

// Remove removes a file.
func (c *Client) Remove(path string) Done { return c.do(request(kindRemove).text(path)) }

// Mkdir makes a folder.
func (c *Client) Mkdir(path string, a Attrs) Done {
	return c.do(request(kindMkdir).text(path).attrs(a))
}

// Rmdir removes a folder.
func (c *Client) Rmdir(path string) Done { return c.do(request(kindRmdir).text(path)) }

// Realpath resolves a path.
func (c *Client) Realpath(path string) Call[string] { return c.name(request(kindRealpath).text(path)) }

// Readlink returns the target of a symlink.
func (c *Client) Readlink(path string) Call[string] { return c.name(request(kindReadlink).text(path)) }

// Symlink makes a symlink. Its arguments go in OpenSSH's order, which is the reverse of the draft's.
func (c *Client) Symlink(target, path string) Done {
	return c.do(request(kindSymlink).text(target).text(path))
}

// Link needs ExtHardlink.
func (c *Client) Link(from, to string) Done { return c.do(extension(ExtHardlink).text(from).text(to)) }

// Rename is meant to replace nothing.
func (c *Client) Rename(from, to string) Done { return c.do(request(kindRename).text(from).text(to)) }

// Replace is rename(2). It needs ExtRename.
func (c *Client) Replace(from, to string) Done { return c.do(extension(ExtRename).text(from).text(to)) }

// Space is the start of a struct statvfs.
type Space struct{ BlockSize, Unit, Blocks, Free, Available, Files, FreeFiles uint64 }

// Statvfs needs ExtStatvfs.
func (c *Client) Statvfs(path string) Call[Space] {
	return ask(c, extension(ExtStatvfs).text(path), kindExtendedReply, func(d *decoder) Space {
		return Space{d.uint64(), d.uint64(), d.uint64(), d.uint64(), d.uint64(), d.uint64(), d.uint64()}
	})
}

type limits struct{ packet, read, write uint64 }

func (c *Client) limits() Call[limits] {
	return ask(c, extension(ExtLimits), kindExtendedReply, func(d *decoder) limits { return limits{d.uint64(), d.uint64(), d.uint64()} })
}

// List returns all that is in a folder, "." and ".." too if the server has them.
func (c *Client) List(path string) (all []Entry, _ error) {
	h, err := c.handle(request(kindOpendir).text(path)).Wait()
	if err != nil {
		return nil, err
	}
	defer c.Close(h)
	for {
		entries, err := ask(c, request(kindReaddir).text(string(h)), kindName, (*decoder).entries).Wait()
		if Is(err, EOF) || err == nil && len(entries) == 0 {
			return all, nil
		} else if err != nil {
			return nil, err
		}
		all = append(all, entries...)
	}
}
