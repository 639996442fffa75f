package peer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"runtime"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/golang/groupcache/singleflight"
	"golang.org/x/sync/semaphore"

	"github.com/cachefilesd-go/cachefilesd-go/internal/buffer"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

// What a Cache can say of a range. Any other error has the peer that asks avoid this one.
var (
	// ErrRefused means that the range cannot be had here, and that others may.
	ErrRefused = errors.New("refused")
	// ErrMissing means that it is not stored.
	ErrMissing = fmt.Errorf("%w: it is not stored", ErrRefused)
)

// A Cache is what a node serves from. Neither function acts on any other version than the range's.
type Cache struct {
	// Open returns the range if all of it is stored. It fetches no data.
	Open func(context.Context, Range) (Stored, error)
	// Fill fetches what the range lacks, and stores it. It takes memory for that outside any budget.
	Fill func(context.Context, Range) error
}

// Stored is a hold on stored bytes, as store.Access is.
type Stored interface {
	ReadChecked(p []byte, off int64) error
	FirstPass()
	End()
}

const (
	// stallLimit bounds a handshake, a request's header, and the sending of each granule.
	stallLimit = 5 * time.Second
	// About what a connection takes with TLS, and what sending does with the buffers of a checked read.
	connCost, sendCost = 96 << 10, 3 * store.Granule
	// maxSending and maxFilling leave the cores and the source to local readers too, however much memory there is.
	maxSending, maxFilling = 32, 32
)

// A server answers peers. Requests beyond its bounds wait their turn, since to turn
// them away would send them to the source just when that is busiest.
type server struct {
	node     *Node
	http     http.Server
	cache    Cache
	withheld withheld

	maxConns   int
	conns      atomic.Int64
	sending    *semaphore.Weighted // by requests
	reading    chan struct{}       // has an element for each granule that is being read and hashed
	filling    *semaphore.Weighted // by bytes
	fillMemory int64
	fills      singleflight.Group
}

// init gives an eighth of the memory to connections, and a sixteenth each to sending and to filling.
func (s *server) init(n *Node) {
	memory := n.cfg.Memory
	s.node, s.maxConns, s.fillMemory = n, min(int(memory/8/connCost), store.DescriptorLimit()/4), memory/16
	s.sending, s.filling = semaphore.NewWeighted(min(memory/16/sendCost, maxSending)), semaphore.NewWeighted(s.fillMemory)
	// With all the senders ready to run, each step of a local open would queue behind them: 6 times slower, on two cores.
	s.reading = make(chan struct{}, max(runtime.GOMAXPROCS(0)/2, 1))
	s.withheld.paths, s.withheld.busy = map[int64][]string{}, map[chan struct{}]File{}
	s.http = http.Server{
		Handler: s, MaxHeaderBytes: maxQuery, ReadTimeout: stallLimit, IdleTimeout: 2 * clientIdleLimit, DisableGeneralOptionsHandler: true,
		ErrorLog: slog.NewLogLogger(n.cfg.Log.Handler(), slog.LevelDebug), // or any stranger could fill the log
		ConnState: func(_ net.Conn, state http.ConnState) {
			s.conns.Add(map[http.ConnState]int64{http.StateNew: 1, http.StateClosed: -1}[state])
		},
	}
}

// Serve answers peers from cache, until Close.
func (n *Node) Serve(cache Cache) {
	n.server.cache = cache
	go func() { _ = n.server.http.Serve(n.listener) }() // it ends at Close
}

func (s *server) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if s.conns.Load() > int64(s.maxConns/2) { // idle ones must not keep others out
		w.Header().Set("Connection", "close")
	}
	status, err := s.answer(w, req)
	if err != nil {
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(stallLimit)) // the connection is TCP
		http.Error(w, err.Error(), status)
	}
}

// answer returns an error unless it has begun to send bytes.
func (s *server) answer(w http.ResponseWriter, req *http.Request) (status int, _ error) {
	r, err := parseRequest(req.URL.RawQuery)
	switch {
	case req.URL.Path != protocol:
		return http.StatusNotFound, errors.New("this peer speaks " + protocol)
	case req.Method != http.MethodGet || req.ContentLength != 0 || err != nil:
		return http.StatusBadRequest, errMalformed
	case r.cluster != s.node.cfg.Cluster:
		return http.StatusMisdirectedRequest, errors.New("this peer is in another cluster")
	}
	if err = s.send(req.Context(), w, r, false); errors.Is(err, ErrMissing) && r.fill {
		if err = s.fill(r); err == nil {
			err = s.send(req.Context(), w, r, true)
		}
	}
	if isRefusal(err) {
		return http.StatusConflict, err
	}
	return http.StatusServiceUnavailable, err
}

// fill has the cache fetch a range once, however many ask. It goes on if the first of them gives up.
func (s *server) fill(r request) error {
	n := s.node
	if _, ours := n.owner(r.Range); !ours || r.Size > n.restOfStripe(r.Off) {
		return fmt.Errorf("%w: by this peer's list of members, it is another's", ErrRefused)
	}
	_, err := s.fills.Do(r.query(), func() (any, error) {
		ctx, cancel := context.WithTimeout(n.running, maxPatience)
		defer cancel()
		cost := min(max(int64(buffer.Cost(int(r.Size))), s.fillMemory/maxFilling), s.fillMemory)
		if err := s.filling.Acquire(ctx, cost); err != nil {
			return nil, err
		}
		defer s.filling.Release(cost)
		leave, err := s.withheld.enter(r.File)
		if err != nil {
			return nil, err
		}
		defer leave()
		return nil, s.cache.Fill(ctx, r.Range)
	})
	return err
}

// send sends a range that is stored, which with filled has just been.
func (s *server) send(ctx context.Context, w http.ResponseWriter, r request, filled bool) error {
	if err := s.sending.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.sending.Release(1)
	leave, err := s.withheld.enter(r.File)
	if err != nil {
		return err
	}
	stored, err := s.cache.Open(ctx, r.Range)
	if leave(); err != nil {
		return err
	}
	defer stored.End()
	if filled {
		stored.FirstPass()
	}
	return s.write(w, r, stored)
}

// write fails only before the first granule. A later failure cuts the answer short.
func (s *server) write(w http.ResponseWriter, r request, stored Stored) error {
	buf, sum, control := buffer.Get(int(min(r.Size, store.Granule))), newSum(r.query()), http.NewResponseController(w)
	defer buf.Release()
	for off, end := r.Off, r.Off+r.Size; off < end; {
		part := buf.Bytes[:min(end-off, store.Granule-off%store.Granule)]
		s.reading <- struct{}{}
		err := stored.ReadChecked(part, off)
		_, _ = sum.Write(part) // never fails
		if <-s.reading; err != nil && off == r.Off {
			return ErrMissing
		} else if err != nil {
			return nil // the peer will miss the rest of the length
		} else if off == r.Off {
			w.Header().Set("Content-Length", strconv.FormatInt(r.Size+sumSize, 10))
			w.Header().Set("Content-Type", "application/octet-stream")
		}
		_ = control.SetWriteDeadline(time.Now().Add(stallLimit)) // the connection is TCP
		if _, err := w.Write(part); err != nil {
			return nil // nobody is left to tell
		}
		off += int64(len(part))
	}
	s.node.sent.Add(r.Size)
	_, _ = w.Write(sum.Sum(nil)) // likewise
	return nil
}
