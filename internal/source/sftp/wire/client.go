// Package wire is the client's end of version 3 of the SSH File Transfer Protocol
// (draft-ietf-secsh-filexfer-02), with OpenSSH's extensions.
//
// It is our own because github.com/pkg/sftp cannot send a mode with an open or a mkdir, nor
// times by handle, nor lsetstat, and takes a short read for the end of the file.
package wire

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
)

const (
	version = 3
	// maxPacket bounds what a server can make us allocate. OpenSSH's own bound is 256 KiB.
	maxPacket = 4 << 20
	// Every server takes safeSize bytes in one read or write. Pieces over bestSize gain nothing.
	safeSize, bestSize = 32 << 10, 128 << 10
)

// ErrLost means that the connection has ended. A request may or may not have been carried out.
var ErrLost = errors.New("the connection is lost")

// A Client sends requests, any number at a time. It is safe for concurrent use.
type Client struct {
	extensions map[string]string
	readSize   atomic.Int64
	writeSize  int

	sending sync.Mutex // guards out
	out     io.Writer

	mu      sync.Mutex // guards the next two
	lastID  uint32
	pending map[uint32]*call // nil once the connection has ended

	ended chan struct{}
	cause error // set before ended is closed
}

// A call is a request and its reply.
type call struct {
	into  []byte // takes the bytes of a DATA reply
	done  chan struct{}
	kind  byte // of the reply; 0 if there is none
	body  decoder
	count int // of bytes in into
}

// New greets a server. The Client ends when in does.
func New(in io.Reader, out io.Writer) (*Client, error) {
	c := &Client{extensions: map[string]string{}, writeSize: safeSize, out: out, pending: map[uint32]*call{}, ended: make(chan struct{})}
	c.readSize.Store(safeSize)
	reader := bufio.NewReaderSize(in, 64<<10)
	if err := c.greet(reader); err != nil {
		return nil, err
	}
	go c.receiveAll(reader)
	if c.Offers(ExtLimits) {
		if limits, err := c.limits().Wait(); err == nil {
			c.readSize.Store(pieceSize(limits.read))
			c.writeSize = int(pieceSize(limits.write))
		}
	}
	return c, nil
}

func pieceSize(limit uint64) int64 {
	if limit == 0 { // the server states none
		return safeSize
	}
	return int64(min(limit, bestSize))
}

func (c *Client) greet(in *bufio.Reader) error {
	if _, err := c.out.Write([]byte{0, 0, 0, 5, kindInit, 0, 0, 0, version}); err != nil {
		return err
	}
	head, err := in.Peek(9)
	if err != nil {
		return err
	}
	length, spoken := binary.BigEndian.Uint32(head), binary.BigEndian.Uint32(head[5:])
	if head[4] != kindVersion || length < 5 || length > maxPacket {
		text, _ := in.Peek(min(in.Buffered(), 60))
		return &Violation{fmt.Sprintf("it sent %q in place of SFTP; the login shell must print nothing", text)}
	} else if spoken != version {
		return &Violation{fmt.Sprintf("it speaks version %d of SFTP, and not %d", spoken, version)}
	}
	packet := make([]byte, 4+length)
	if _, err := io.ReadFull(in, packet); err != nil {
		return err
	}
	for d := (decoder{rest: packet[9:]}); len(d.rest) > 0; {
		name := d.text()
		c.extensions[name] = d.text()
	}
	return nil
}

// A Violation is something from the server that the protocol does not allow.
type Violation struct{ what string }

func (v *Violation) Error() string { return v.what }

// Offers reports whether the server has an extension.
func (c *Client) Offers(extension string) bool {
	_, ok := c.extensions[extension]
	return ok
}

// Ended is closed when the connection is lost.
func (c *Client) Ended() <-chan struct{} { return c.ended }

// Cause says why. Call it once Ended is closed.
func (c *Client) Cause() error { return c.cause }

func (c *Client) receiveAll(in *bufio.Reader) {
	for c.cause == nil {
		c.cause = c.receive(in)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.ended)
	for _, call := range c.pending {
		close(call.done)
	}
	c.pending = nil
}

func (c *Client) receive(in *bufio.Reader) error {
	var head [9]byte
	if _, err := io.ReadFull(in, head[:]); err != nil {
		return err
	}
	length, kind, id := int64(binary.BigEndian.Uint32(head[:]))-5, head[4], binary.BigEndian.Uint32(head[5:])
	c.mu.Lock()
	call := c.pending[id]
	c.mu.Unlock()
	if call == nil || length < 0 || length > maxPacket {
		return &Violation{fmt.Sprintf("it sent a reply of %d bytes to request %d", length, id)}
	}
	if err := call.take(in, kind, int(length)); err != nil {
		return err
	}
	c.mu.Lock()
	delete(c.pending, id)
	c.mu.Unlock()
	call.kind = kind
	close(call.done)
	return nil
}

func (call *call) take(in *bufio.Reader, kind byte, length int) error {
	if kind != kindData || length < 4 {
		call.body.rest = make([]byte, length)
		_, err := io.ReadFull(in, call.body.rest)
		return err
	}
	var count uint32
	if err := binary.Read(in, binary.BigEndian, &count); err != nil {
		return err
	} else if call.count = int(count); call.count > min(len(call.into), length-4) {
		return &Violation{"it sent more data than was asked for"}
	} else if _, err := io.ReadFull(in, call.into[:count]); err != nil {
		return err
	}
	_, err := in.Discard(length - 4 - call.count)
	return err
}

// send sends request, followed by data.
func (c *Client) send(request encoder, data, into []byte) *call {
	call := &call{into: into, done: make(chan struct{})}
	c.mu.Lock()
	if c.pending == nil {
		c.mu.Unlock()
		close(call.done)
		return call
	}
	c.lastID++
	c.pending[c.lastID] = call
	binary.BigEndian.PutUint32(request[5:], c.lastID)
	c.mu.Unlock()
	binary.BigEndian.PutUint32(request, uint32(len(request)+len(data)-4))
	c.sending.Lock()
	defer c.sending.Unlock()
	if _, err := c.out.Write(request); err == nil && len(data) > 0 { // after an error the other direction ends too
		_, _ = c.out.Write(data)
	}
	return call
}

// A Call is a request that has been sent.
type Call[T any] struct {
	call  *call
	kind  byte // of the reply that means success
	parse func(*call) T
}

// Wait returns the result. Its error is ErrLost, a *Status or a *Violation.
func (c Call[T]) Wait() (result T, err error) {
	call := c.call
	switch <-call.done; call.kind {
	case 0:
		return result, ErrLost
	case kindStatus:
		status := &Status{Code: Code(call.body.uint32())}
		if call.body.short {
			break
		} else if status.Message = call.body.text(); status.Code != OK {
			return result, status
		} else if c.kind == kindStatus {
			return result, nil
		}
	case c.kind:
		if result = c.parse(call); !call.body.short {
			return result, nil
		}
	}
	return result, &Violation{fmt.Sprintf("its reply of type %d makes no sense", call.kind)}
}

// Err is Wait for a request with no result.
func (c Call[T]) Err() error {
	_, err := c.Wait()
	return err
}
