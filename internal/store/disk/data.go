package disk

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

// transfer repeats step until size bytes have moved. step gets the count done
// so far and the count to ask for.
func (f *File) transfer(op string, size int, step func(fd, done, ask int) (int, error)) error {
	for done := 0; done < size; {
		ask := size - done
		if err := f.fault.before(op, f.Path()); errors.Is(err, ErrShortCount) {
			ask = (ask + 1) / 2
		} else if err != nil {
			return f.wrap(op, "", err)
		}
		var n int
		err := f.Control(func(fd int) (err error) {
			n, err = step(fd, done, ask)
			return err
		})
		if err == nil && n == 0 {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return f.wrap(op, "", err)
		}
		done += n
	}
	return nil
}

// Read fills p from off. A file that ends early gives io.ErrUnexpectedEOF.
func (f *File) Read(p []byte, off int64) error {
	return f.transfer("read", len(p), func(fd, done, ask int) (int, error) {
		return unix.Pread(fd, p[done:done+ask], off+int64(done))
	})
}

// ReadResident fills p from the page cache without waiting for the disk, and
// reports whether all of it was there.
func (f *File) ReadResident(p []byte, off int64) bool {
	if f.fault != nil {
		return false // a Fault may block, which this call must not
	}
	var n int
	err := f.Control(func(fd int) (err error) {
		n, err = unix.Preadv2(fd, [][]byte{p}, off, unix.RWF_NOWAIT)
		return err
	})
	return err == nil && n == len(p)
}

// Splice moves size bytes from off into pipe, which must have room for them.
func (f *File) Splice(pipe int, off int64, size int) error {
	return f.transfer("splice", size, func(fd, done, ask int) (int, error) {
		from := off + int64(done)
		n, err := unix.Splice(fd, &from, pipe, nil, ask, unix.SPLICE_F_NONBLOCK)
		return int(n), err
	})
}

// Advise is fadvise(2), which is only for speed.
func (f *File) Advise(off, size int64, advice int) {
	_ = f.Control(func(fd int) error { return unix.Fadvise(fd, off, size, advice) })
}

// Write writes all of p at off.
func (f *File) Write(p []byte, off int64) error {
	return f.transfer("write", len(p), func(fd, done, ask int) (int, error) {
		return unix.Pwrite(fd, p[done:done+ask], off+int64(done))
	})
}

// Truncate sets the size without allocating.
func (f *File) Truncate(size int64) error {
	return f.call("truncate", "", func(fd int) error { return unix.Ftruncate(fd, size) })
}

// Punch frees a range, which then reads as zeros.
func (f *File) Punch(off, size int64) error {
	return f.call("punch", "", func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, size)
	})
}

// SeekHole returns where the data at off ends.
func (f *File) SeekHole(off int64) (int64, error) { return f.seek(off, unix.SEEK_HOLE, off) }

// NextHole returns the first hole that ends after off. The hole at the end of
// the file ends at size.
func (f *File) NextHole(off, size int64) (start, end int64, err error) {
	if start, err = f.SeekHole(off); err != nil {
		return 0, 0, err
	}
	end, err = f.seek(start, unix.SEEK_DATA, size)
	return start, end, err
}

func (f *File) seek(off int64, whence int, atEnd int64) (pos int64, err error) {
	err = f.call("seek", "", func(fd int) (err error) {
		if pos, err = unix.Seek(fd, off, whence); errors.Is(err, unix.ENXIO) {
			pos, err = atEnd, nil
		}
		return err
	})
	return pos, err
}
