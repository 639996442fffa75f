package main

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestSecondRunFetchesNothing(t *testing.T) {
	var version, gets atomic.Uint64
	content := func() []byte { return tk.Bytes(version.Load(), 3<<20) }
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			gets.Add(1)
		}
		w.Header().Set("ETag", fmt.Sprintf(`"%d"`, version.Load()))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content()))
	}))
	defer server.Close()
	dir := tk.CacheDir(t)
	for i, fetches := range []bool{true, false, true, false} {
		version.Store(uint64(i / 2))
		gets.Store(0)
		var out bytes.Buffer
		tk.Check(t, run(dir, server.URL+"/file", &out))
		tk.SameBytes(t, "output", out.Bytes(), content())
		tk.Equal(t, "it fetched", gets.Load() > 0, fetches)
	}
}
