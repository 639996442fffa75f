package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
)

// serve returns a client of a server that gives each request to answer, past its kind and ID.
func serve(t *testing.T, answer func(request *decoder) encoder) *Client {
	t.Helper()
	requests, toServer := io.Pipe()
	replies, toClient := io.Pipe()
	t.Cleanup(func() { _ = toServer.Close() })
	go func() {
		defer func() { _, _ = toClient.Close(), requests.Close() }()
		for head := make([]byte, 9); ; {
			if _, err := io.ReadFull(requests, head); err != nil {
				return
			}
			body, reply := make([]byte, binary.BigEndian.Uint32(head)-5), request(kindVersion)
			if _, _ = io.ReadFull(requests, body); head[4] != kindInit {
				reply = answer(&decoder{rest: body})
			}
			if reply == nil {
				return
			}
			binary.BigEndian.PutUint32(reply, uint32(len(reply)-4))
			copy(reply[5:], head[5:])
			_, _ = toClient.Write(reply)
		}
	}()
	c, err := New(replies, toServer)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestAShortReadIsNotTheEnd(t *testing.T) {
	random, file := rand.New(rand.NewPCG(1, 2)), make([]byte, 300_000)
	for i := range file {
		file[i] = byte(random.Uint32())
	}
	for _, most := range []func() int{func() int { return 16384 }, func() int { return 1 + random.IntN(40_000) }} {
		c := serve(t, func(d *decoder) encoder {
			_, off, size := d.text(), int(d.uint64()), int(d.uint32())
			if off >= len(file) {
				return request(kindStatus).uint32(uint32(EOF))
			}
			return request(kindData).text(string(file[off:min(off+min(size, most()), len(file))]))
		})
		for size, want := range map[int]error{200_000: nil, len(file) - 7: nil, 400_000: io.EOF} {
			p := make([]byte, size)
			if n, err := c.ReadAt("h", p, 7); !errors.Is(err, want) || !bytes.Equal(p[:n], file[7:min(7+size, len(file))]) {
				t.Errorf("a read of %d gave %d, %v", size, n, err)
			}
		}
	}
}

func TestABadReplyIsAnError(t *testing.T) {
	for name, reply := range map[string]encoder{
		"none": nil, "no data": request(kindData).text(""), "too much": request(kindData).text("12345"), "OK": request(kindStatus).uint32(0),
		"cut short": request(kindStatus), "of another kind": request(kindAttrs).uint32(0), "a false count": request(kindData).uint32(4),
	} {
		c := serve(t, func(*decoder) encoder { return bytes.Clone(reply) })
		if n, err := c.ReadAt("h", make([]byte, 4), 0); n != 0 || err == nil || errors.Is(err, io.EOF) {
			t.Errorf("%s: got %d, %v", name, n, err)
		}
	}
	if _, err := New(strings.NewReader("Welcome to the server"), io.Discard); err == nil || !strings.Contains(err.Error(), "Welcome") {
		t.Errorf("a banner gives %v", err)
	}
}

func FuzzEntries(f *testing.F) {
	f.Add([]byte(encoder{}.uint32(1).text("a").text("").attrs(Attrs{Fields: Size | Owner | Mode | Times})))
	f.Fuzz(func(t *testing.T, reply []byte) {
		if entries := (&decoder{rest: reply}).entries(); len(entries) > len(reply)/12+1 {
			t.Fatalf("%d entries in %d bytes", len(entries), len(reply))
		}
	})
}
