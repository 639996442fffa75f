// Package fakes3 runs stand-ins for S3 on loopback: gofakes3, with one bucket called "bucket", and versitygw.
package fakes3

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// Static credentials, which the server does not check.
const (
	KeyID  = "test-key-id"
	Secret = "test-secret-never-to-be-shown"
)

// A Server is one run.
type Server struct {
	*tk.Link
	URL string
	// Intercept, if set, sees each request first, and reports whether it has answered it.
	Intercept atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]

	t       testing.TB
	backend *s3mem.Backend
}

// New starts a server whose round trips take roundTrip.
func New(t testing.TB, roundTrip time.Duration) *Server {
	t.Helper()
	s := &Server{t: t, backend: s3mem.New()}
	tk.Check(t, s.backend.CreateBucket("bucket"))
	fake := gofakes3.New(s.backend).Server()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if intercept := s.Intercept.Load(); intercept == nil || !(*intercept)(w, r) {
			fake.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	s.Link = tk.NewLink(t, roundTrip, func() (net.Conn, error) { return net.Dial("tcp", server.Listener.Addr().String()) })
	s.URL = fmt.Sprint("http://127.0.0.1:", s.Port)
	return s
}

// Command returns what runs program with the credentials, and no other AWS setting.
func Command(program string) []string {
	return []string{"env", "-i", "PATH=/usr/bin:/bin", "HOME=/nonexistent", "GORACE=atexit_sleep_ms=0",
		"AWS_ACCESS_KEY_ID=" + KeyID, "AWS_SECRET_ACCESS_KEY=" + Secret, program}
}

// Put stores an object.
func (s *Server) Put(key string, data []byte) {
	s.t.Helper()
	s.PutIn("bucket", key, data)
}

// PutIn is Put in any bucket, which it makes if need be.
func (s *Server) PutIn(bucket, key string, data []byte) {
	s.t.Helper()
	_ = s.backend.CreateBucket(bucket) // PutObject will tell
	meta := map[string]string{"Last-Modified": time.Now().UTC().Format(http.TimeFormat)}
	_, err := s.backend.PutObject(bucket, key, meta, bytes.NewReader(data), int64(len(data)), nil)
	tk.Check(s.t, err)
}

// Delete removes an object.
func (s *Server) Delete(key string) {
	s.t.Helper()
	_, err := s.backend.DeleteObject("bucket", key)
	tk.Check(s.t, err)
}
