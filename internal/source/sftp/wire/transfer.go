package wire

import (
	"cmp"
	"io"
	"slices"
)

// minRead keeps a server that has once given a few bytes from being asked for that few ever after.
const minRead = 4 << 10

// ReadAt fills p from off, with requests side by side. It stops short only with an error: io.EOF at the end of the file.
func (c *Client) ReadAt(h Handle, p []byte, off int64) (int, error) {
	type piece struct {
		start, end int
		after      int // the count of the short reply that has left it over, or 0
		read       Call[int]
	}
	var queue []piece
	send := func(start, end, after int) {
		for size := int(c.readSize.Load()); start < end; start, after = start+size, 0 {
			stop := min(start+size, end)
			sent := c.send(request(kindRead).text(string(h)).uint64(uint64(off)+uint64(start)).uint32(uint32(stop-start)), nil, p[start:stop])
			queue = append(queue, piece{start, stop, after, Call[int]{sent, kindData, func(call *call) int { return call.count }}})
		}
	}
	good, failure := len(p), error(nil)
	for send(0, len(p), 0); len(queue) > 0; queue = queue[1:] { // to the last, since each writes to p
		next := queue[0]
		n, err := next.read.Wait()
		if Is(err, EOF) {
			err = io.EOF
		} else if err == nil && n == 0 {
			err = &Violation{"it answers a read with no data"}
		}
		switch {
		case next.start >= good:
		case err != nil:
			good, failure = next.start, err
		case next.after > 0: // so that was the server's limit, and not the end of the file
			c.readSize.Store(min(c.readSize.Load(), int64(max(next.after, minRead))))
			fallthrough
		default:
			send(next.start+n, next.end, n)
		}
	}
	return good, failure
}

// WriteAt writes p at off, with requests side by side. After an error, any of them may have been carried out.
func (c *Client) WriteAt(h Handle, p []byte, off int64) (err error) {
	var writes []Done
	for piece := range slices.Chunk(p, c.writeSize) {
		head := request(kindWrite).text(string(h)).uint64(uint64(off)).uint32(uint32(len(piece)))
		writes, off = append(writes, Done{call: c.send(head, piece, nil), kind: kindStatus}), off+int64(len(piece))
	}
	for _, write := range writes {
		err = cmp.Or(err, write.Err())
	}
	return err
}
