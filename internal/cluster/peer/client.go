package peer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store"
)

const (
	// maxConnsPerPeer lets all of a read-ahead go to one.
	maxConnsPerPeer = 32
	clientIdleLimit = 30 * time.Second
	// maxReason is how much is read of a peer's reason for a failure.
	maxReason = 200
)

// newTransport has no proxy, and a transport follows no redirect. creds is nil for loopback.
func newTransport(creds *credentials, maxIdle int) *http.Transport {
	t := &http.Transport{
		DialContext: (&net.Dialer{Timeout: stallLimit}).DialContext, TLSHandshakeTimeout: stallLimit, DisableCompression: true, MaxResponseHeaderBytes: 4 << 10,
		MaxConnsPerHost: maxConnsPerPeer, MaxIdleConnsPerHost: maxConnsPerPeer, MaxIdleConns: maxIdle, IdleConnTimeout: clientIdleLimit,
	}
	if creds != nil {
		t.TLSClientConfig = creds.tlsConfig()
	}
	return t
}

// Read reads the start of p, which is at off in a file. If a peer has served
// it, the error is store.ErrFromPeer. If not, it returns what fromSource does.
func (n *Node) Read(ctx context.Context, file File, p []byte, off int64, fromSource func([]byte) (int, error)) (int, error) {
	p = p[:min(int64(len(p)), n.restOfStripe(off))]
	r := request{Range: Range{file, off, int64(len(p))}, cluster: n.cfg.Cluster}
	if r.isValid() && n.fromPeer(ctx, r, p) {
		return len(p), store.ErrFromPeer
	} else if err := ctx.Err(); err != nil {
		return 0, err
	}
	end := n.source.begin()
	got, err := fromSource(p)
	end(got == 0 && !errors.Is(err, io.EOF) && ctx.Err() == nil)
	return got, err
}

func (n *Node) fromPeer(ctx context.Context, r request, p []byte) bool {
	to, ours := n.owner(r.Range)
	// An owner whose source is in trouble must not pass a trial with what its reader has just fetched.
	if to == nil || ours && (to.asOwner.reason() != nil || n.source.isInTrouble()) {
		return false
	}
	r.fill = !ours
	ask, trial := to.standing(r.fill).admit()
	if trial {
		go n.try(to, r)
	}
	if !ask {
		return false
	}
	began := time.Now()
	served, took, err := n.ask(ctx, to, r, p)
	if r.fill && (served || isRefusal(err)) {
		err = cmp.Or(to.lag.note(began, n.lags(to, took)), err)
	}
	switch {
	case err == nil, ctx.Err() != nil, n.running.Err() != nil:
	case !r.fill:
		to.asFormerOwner.fail(err)
		n.cfg.Log.Debug("a peer has failed to say whether it has a range of ours", "peer", to.url.Host, "cause", err)
	case isRefusal(err):
		n.refusals.Add(1)
		n.cfg.Log.Debug("a peer has refused a range", "peer", to.url.Host, "path", r.Path, "cause", err)
	default:
		if n.failures.Add(1); to.asOwner.fail(err) {
			n.cfg.Log.Warn("a peer has failed; its share comes from the source until it works again", "peer", to.url.Host, "cause", err)
		}
	}
	return served
}

// try gives a peer that is avoided a trial.
func (n *Node) try(to *peer, r request) {
	served, took, err := n.ask(n.running, to, r, nil)
	if served && r.fill && n.lags(to, took) {
		err = errLagging
	}
	if to.standing(r.fill).endTrial(err); err == nil && r.fill {
		n.cfg.Log.Info("a peer works again", "peer", to.url.Host)
	}
}

func isRefusal(err error) bool { return errors.Is(err, ErrRefused) }

// ask makes one request. With no p, it only checks the bytes. A refusal is an error only from a peer that was to fill.
func (n *Node) ask(ctx context.Context, to *peer, r request, p []byte) (served bool, took timing, _ error) {
	began, u := time.Now(), to.url
	u.RawQuery = r.query()
	ctx, cancel := n.withPatience(ctx, to, r.fill)
	defer cancel()
	transport := n.probes
	if r.fill {
		transport = n.fills
	}
	response, err := transport.RoundTrip((&http.Request{Method: http.MethodGet, URL: &u, Header: http.Header{}}).WithContext(ctx))
	if err == nil {
		defer func() { _ = response.Body.Close() }() // it has been read from, and no more
		first := time.Now()
		err = readAnswer(response, r, p)
		took = timing{answering: time.Since(began), sending: time.Since(first)}
	}
	if err != nil && (r.fill || !isRefusal(err)) {
		return false, took, cmp.Or(context.Cause(ctx), err)
	}
	if to.standing(r.fill).heard(); err == nil {
		for s := range stages {
			to.paces[s].note(took[s])
		}
	}
	return err == nil, took, nil
}

func readAnswer(response *http.Response, r request, p []byte) (err error) {
	if response.StatusCode != http.StatusOK {
		reason, _ := io.ReadAll(io.LimitReader(response.Body, maxReason)) // the status says enough
		if response.StatusCode == http.StatusConflict {
			return fmt.Errorf("%w: %q", ErrRefused, bytes.TrimSpace(reason))
		}
		return fmt.Errorf("%d %s: %q", response.StatusCode, strings.ToLower(http.StatusText(response.StatusCode)), bytes.TrimSpace(reason))
	} else if response.ContentLength != r.Size+sumSize {
		return fmt.Errorf("its answer has a length of %d, for %d bytes and their checksum", response.ContentLength, r.Size)
	}
	sum, sent := newSum(r.query()), make([]byte, sumSize)
	if p == nil {
		_, err = io.CopyN(sum, response.Body, r.Size)
	} else {
		_, err = io.ReadFull(io.TeeReader(response.Body, sum), p)
	}
	if err == nil {
		_, err = io.ReadFull(response.Body, sent)
	}
	if err != nil {
		return fmt.Errorf("its answer broke off: %w", err)
	} else if !bytes.Equal(sum.Sum(nil), sent) {
		return errors.New("its bytes do not match their checksum")
	}
	return nil
}
