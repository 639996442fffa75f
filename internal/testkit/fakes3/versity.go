package fakes3

import (
	"bytes"
	"fmt"
	"os/exec"
	"testing"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// A Gateway is versitygw, which checks signatures and policies. It has one bucket, called "bucket".
type Gateway struct {
	*tk.Link
	URL string
	// Client reaches it past the Link, as its owner.
	Client *s3.Client

	t testing.TB
}

// NewGateway starts one in a region.
func NewGateway(t testing.TB, region string) *Gateway {
	t.Helper()
	tk.Slow(t)
	addr := tk.FreeAddr(t)
	g := &Gateway{t: t, Client: s3.New(s3.Options{
		BaseEndpoint: new("http://" + addr), UsePathStyle: true, Region: region, Credentials: credentials.NewStaticCredentialsProvider(KeyID, Secret, ""),
	})}
	g.Link = tk.Serve(t, addr, exec.Command(tk.Need(t, "versitygw"), "--access", KeyID, "--secret", Secret, "--port", addr, "--region", region,
		"--iam-dir", t.TempDir(), "--quiet", "posix", tk.ScratchWithXattrs(t)))
	g.URL = fmt.Sprint("http://127.0.0.1:", g.Port)
	_, err := g.Client.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: new("bucket")})
	tk.Check(t, err)
	return g
}

// Put stores an object.
func (g *Gateway) Put(key string, data []byte) {
	g.t.Helper()
	_, err := g.Client.PutObject(g.t.Context(), &s3.PutObjectInput{Bucket: new("bucket"), Key: &key, Body: bytes.NewReader(data)})
	tk.Check(g.t, err)
}

// Delete removes an object.
func (g *Gateway) Delete(key string) {
	g.t.Helper()
	_, err := g.Client.DeleteObject(g.t.Context(), &s3.DeleteObjectInput{Bucket: new("bucket"), Key: &key})
	tk.Check(g.t, err)
}
