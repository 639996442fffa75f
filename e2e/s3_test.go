package e2e

import (
	"bytes"
	"crypto/sha1"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/fakes3"
)

func mountBucket(t *testing.T, name, endpoint string, flags ...string) *tk.Mount {
	t.Helper()
	return (&tk.Mount{T: t, Source: name, Command: fakes3.Command(tk.Binary(t)), Flags: append(flags, "--endpoint", endpoint)}).Start()
}

func s3Mount(t *testing.T, s *fakes3.Server, flags ...string) *tk.Mount {
	t.Helper()
	s.Put("top/", nil)
	return mountBucket(t, "s3://bucket/top", s.URL, flags...)
}

func TestS3Keys(t *testing.T) {
	s := fakes3.New(t, 0)
	for key, text := range map[string]string{
		"marked/": "", "both": "object", "both/hidden": "x", "stub": "", "stub/f": "x", "odd//f": "x", "odd/../f": "x", "odd/ok": "x",
		"odd/" + strings.Repeat("n", 300): "x",
	} {
		s.Put("top/"+key, []byte(text))
	}
	for i := range 2500 {
		s.Put(fmt.Sprint("top/paged/", i), []byte("x"))
	}
	m := s3Mount(t, s)
	m.Reads("both", "object")
	m.Reads("stub/f", "x")
	m.Lists(".", "both", "marked", "odd", "paged", "stub", "％both%2F")
	m.Reads("％both%2F/hidden", "x")
	m.Lists("marked")
	long := tk.Names(t, m.Path("odd"))[3]
	m.Lists("odd", "ok", "％", "％..", long)
	m.Restart() // so that no listing helps
	for _, name := range []string{"％/f", "％../f", long} {
		m.Reads("odd/"+name, "x")
	}
	tk.Equal(t, "entries on three pages", len(tk.Names(t, m.Path("paged"))), 2500)
	tk.Is(t, os.WriteFile(m.Path("new"), nil, 0o644), unix.EROFS)
}

func TestS3Answers(t *testing.T) {
	s := fakes3.New(t, 0)
	data := tk.Bytes(1, 3<<20)
	s.Put("top/f", data)
	s.Put("top/g", data)
	m := s3Mount(t, s, "--debug", "--region=eu-test-1")
	var requests, gets atomic.Int64
	s.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodGet && r.URL.Path == "/bucket/top/f" {
			if gets.Add(1); r.Header.Get("If-Match") == "" && !strings.HasPrefix(r.Header.Get("Range"), "bytes=0-") || r.Header.Get("Range") == "" {
				t.Errorf("a GET with the headers %v", r.Header)
			}
		}
		tk.Contains(t, r.Header.Get("Authorization"), fakes3.KeyID, "eu-test-1")
		status := map[int64]int{1: http.StatusServiceUnavailable, 3: http.StatusTooManyRequests, 5: http.StatusInternalServerError}[requests.Add(1)]
		if status != 0 {
			w.WriteHeader(status)
		}
		return status != 0
	}))
	m.Reads("f", string(data))
	tk.Equal(t, "it fetched", gets.Load() > 0, true)

	s.Intercept.Store(new(func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(http.StatusForbidden)
		return true
	}))
	for _, name := range []string{"f", "g", "none"} {
		_, err := os.ReadFile(m.Path(name))
		tk.Is(t, err, unix.EACCES)
	}
	shown := m.Output() + tk.MustCLI(t, "status", "--json", "--cache-dir", m.CacheDir) + string(tk.ReadFile(t, "/proc/mounts")) +
		tk.Shell(t, m.CacheDir, "getfattr -d cache/*")
	tk.Contains(t, shown, "s3://bucket/top")
	tk.Equal(t, "a credential is shown", strings.Contains(shown, fakes3.Secret) || strings.Contains(shown, fakes3.KeyID), false)
}

func TestS3Credentials(t *testing.T) {
	s, home := fakes3.New(t, 0), t.TempDir()
	s.Put("f", []byte("x"))
	tk.WriteFile(t, home+"/.aws/credentials", []byte("[work]\naws_access_key_id=profile-key\naws_secret_access_key=s\n"))
	tk.WriteFile(t, home+"/.aws/config", []byte("[profile work]\nregion=xx-work-1\nendpoint_url="+s.URL+"\n"))
	var signature atomic.Pointer[string]
	s.Intercept.Store(new(func(_ http.ResponseWriter, r *http.Request) bool {
		signature.Store(new(r.Header.Get("Authorization")))
		return false
	}))
	bare := []string{"env", "-i", "PATH=/usr/bin:/bin", "HOME=" + home, "AWS_EC2_METADATA_DISABLED=true", "AWS_ENDPOINT_URL=" + s.URL}
	(&tk.Mount{T: t, Source: "s3://bucket", Command: append(bare, "AWS_PROFILE=work", tk.Binary(t))}).Start().Reads("f", "x")
	tk.Contains(t, *signature.Load(), "profile-key", "xx-work-1")
	(&tk.Mount{T: t, Source: "s3://bucket/", Command: append(bare, tk.Binary(t)), Flags: []string{"--anonymous"}}).Start().Reads("f", "x")
	tk.Equal(t, "signature", *signature.Load(), "")

	for want, args := range map[string][]string{
		"no S3 credentials": {"s3://bucket"}, "names no bucket": {"s3://id:hunter2@bucket"}, "no key starts with": {"s3://bucket/none", "--anonymous"},
		"does not exist": {"s3://missing", "--anonymous"}, "is no address": {"s3://bucket", "--endpoint=http://id:hunter2@127.0.0.1:1"},
	} {
		p := tk.Start(t, exec.Command("env", append(bare[1:], append([]string{tk.Binary(t), "mount", args[0], t.TempDir(), "--cache-dir", home}, args[1:]...)...)...))
		tk.Equal(t, "it failed", p.Wait() != 0, true)
		tk.Contains(t, p.Output(), want)
		tk.Equal(t, "the secret is shown", strings.Contains(p.Output(), "hunter2"), false)
	}
}

// requests returns a function that runs action, and gives the requests that it has caused.
func requests(s *fakes3.Server) func(action func()) string {
	var mu sync.Mutex
	var seen []string
	s.Intercept.Store(new(func(_ http.ResponseWriter, r *http.Request) bool {
		mu.Lock()
		defer mu.Unlock()
		var first, last int
		if _, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); r.URL.Query().Has("list-type") {
			seen = append(seen, "LIST")
		} else if last-first+1 >= 8<<20 {
			seen = append(seen, "LARGE")
		} else {
			seen = append(seen, r.Method)
		}
		return false
	}))
	take := func() string {
		mu.Lock()
		defer mu.Unlock()
		defer func() { seen = nil }()
		return strings.Join(seen, " ")
	}
	return func(action func()) string {
		take()
		action()
		return take()
	}
}

func TestS3RequestsAreFew(t *testing.T) {
	s := fakes3.New(t, 0)
	s.Put("top/a/b/c/d/file", []byte("one"))
	for i := range 2500 {
		s.Put(fmt.Sprint("top/many/", i), []byte("x"))
	}
	m, during := s3Mount(t, s), requests(s)
	m.Reads("a/b/c/d/file", "one")
	m.AwaitBlobs(1) // it is stored behind the reader
	for _, pause := range []time.Duration{0, 1100 * time.Millisecond, 0} {
		time.Sleep(pause)
		tk.Equal(t, "a cached cat", during(func() { m.Reads("a/b/c/d/file", "one") }), "HEAD")
	}
	// A stat's answer must not pass for that of the open after it.
	time.Sleep(1100 * time.Millisecond)
	sizeOf(t, m.Path("a/b/c/d/file"))
	s.Put("top/a/b/c/d/file", []byte("two"))
	m.Reads("a/b/c/d/file", "two")
	// Nor does a folder that is passed unasked outlive its keys.
	s.Delete("top/a/b/c/d/file")
	s.Put("top/a/b/c", []byte("a file now"))
	m.Reads("a/b/c", "a file now")
	s.Delete("top/a/b/c")
	time.Sleep(1100 * time.Millisecond)
	_, err := os.Stat(m.Path("a/b"))
	tk.Is(t, err, unix.ENOENT)

	m = s3Mount(t, s, "--attr-timeout=20", "--entry-timeout=20") // for a slow machine
	tk.Shell(t, m.Dir, "test -d many")
	tk.Equal(t, "ls -l", during(func() { tk.Shell(t, m.Dir, "ls -l many") }), "LIST LIST LIST")

	m = s3Mount(t, s, "--cache=always")
	tk.Shell(t, m.Dir, "ls many")
	tk.Equal(t, "a cold file", during(func() { m.Reads("many/2400", "x") }), "GET")
	s.Put("top/many/77", []byte("y"))
	tk.Eventually(t, "one that has changed since is read", func() bool { got, _ := os.ReadFile(m.Path("many/77")); return string(got) == "y" })
}

func TestS3RangesGrow(t *testing.T) {
	s, data := fakes3.New(t, 0), tk.Bytes(1, 64<<20)
	s.Put("top/read", data)
	s.Put("top/warmed", data)
	m, during := s3Mount(t, s), requests(s)
	for name, action := range map[string]func(){
		"read": func() { m.Reads("read", string(data)) }, "warmed": func() { tk.MustCLI(t, "warm", m.Path("warmed")) },
	} {
		if made := during(action); strings.Count(made, "LARGE") < 3 || strings.Count(made, "GET") > 20 {
			t.Errorf("%s with %s", name, made)
		}
	}
}

// A headerFilter changes the headers of an answer.
type headerFilter struct {
	http.ResponseWriter
	change func(http.Header)
}

func (f headerFilter) WriteHeader(status int) {
	f.change(f.Header())
	f.ResponseWriter.WriteHeader(status)
}

func TestS3ObjectsWithOddHeaders(t *testing.T) {
	s, data := fakes3.New(t, 0), tk.Bytes(1, 2<<20)
	for name, headers := range map[string]map[string]string{
		"dates":   {"Expires": "never", "Last-Modified": "yesterday", "X-Amz-Object-Lock-Retain-Until-Date": "soon"},
		"gzip":    {"Content-Encoding": "gzip", "X-Amz-Checksum-Crc32": "AAAAAA==", "X-Amz-Mp-Parts-Count": "many"},
		"no ETag": {"Etag": ""}, "weak": {"Etag": `W/"abc"`},
	} {
		s.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
			if r.URL.Query().Has("list-type") {
				return false
			} else if r.Header.Get("If-Match") != "" && name == "weak" {
				w.WriteHeader(http.StatusPreconditionFailed)
				return true
			}
			r.Header.Del("If-Match")
			w.Header().Set("Etag", `"abc"`)
			http.ServeContent(headerFilter{w, func(h http.Header) {
				for name, value := range headers {
					h.Set(name, value)
				}
			}}, r, "", time.Unix(1e9, 0), bytes.NewReader(data))
			return true
		}))
		s3Mount(t, s).Reads(name, string(data))
	}
}

func TestS3KeyThatXMLCannotCarry(t *testing.T) {
	s := fakes3.New(t, 0)
	s.Put("top/a\x01 +", []byte("x"))
	m := s3Mount(t, s)
	s.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		encoded := r.URL.Query().Get("encoding-type") == "url"
		if encoded {
			_, _ = fmt.Fprint(w, "<ListBucketResult><EncodingType>url</EncodingType><Contents><Key>top/a%01+%2B</Key><Size>1</Size></Contents></ListBucketResult>")
		}
		return encoded
	}))
	m.Lists(".", "a\x01 +")
	m.Reads("a\x01 +", "x")
}

func TestS3ArchivedObjectSaysSo(t *testing.T) {
	s := fakes3.New(t, 0)
	s.Put("top/cold", []byte("x"))
	m := s3Mount(t, s, "--requester-pays")
	s.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		tk.Equal(t, "payer", r.Header.Get("X-Amz-Request-Payer"), "requester")
		if r.Method == http.MethodGet && strings.HasSuffix(r.URL.Path, "/cold") {
			http.Error(w, "<Error><Code>InvalidObjectState</Code></Error>", http.StatusForbidden)
			return true
		}
		return false
	}))
	_, err := os.ReadFile(m.Path("cold"))
	tk.Is(t, err, unix.ENODATA)
	tk.Contains(t, m.Output(), "top/cold", "is archived; restore it")
	tk.Contains(t, tk.MustCLI(t, "status", "--json", "--cache-dir", m.CacheDir), "is archived")
}

func TestS3PolicyForOnePrefixAndOddKeys(t *testing.T) {
	g := fakes3.NewGateway(t, "us-east-1")
	names := []string{" lead", "a+b c", "new\nline", "per%41cent", "q?#&=;", "trail ", "％"}
	for _, name := range names {
		g.Put("public/sub/"+name, []byte(name))
	}
	g.Put("private", []byte("x"))
	_, err := g.Client.PutBucketPolicy(t.Context(), &s3.PutBucketPolicyInput{Bucket: new("bucket"), Policy: new(`{"Version":"2012-10-17","Statement":[
		{"Effect":"Allow","Principal":"*","Action":"s3:ListBucket","Resource":"arn:aws:s3:::bucket"},
		{"Effect":"Allow","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::bucket/public/*"}]}`)})
	tk.Check(t, err)
	m := mountBucket(t, "s3://bucket", g.URL, "--anonymous")
	isMissing(t, m.Path("none"))
	_, err = os.ReadFile(m.Path("private"))
	tk.Is(t, err, unix.EACCES)
	shown := tk.Names(t, m.Path("public/sub"))
	tk.Equal(t, "names", len(shown), len(names))
	for i, name := range shown {
		m.Reads("public/sub/"+name, names[i])
	}
}

func TestS3SettingsMeanWhatTheyDoToTheCLI(t *testing.T) {
	s, home := fakes3.New(t, 0), t.TempDir()
	s.Put("f", []byte("x"))
	var signature atomic.Pointer[string]
	s.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		expiry := time.Now().Add(time.Hour)
		switch signed := r.Header.Get("Authorization"); {
		case r.Method == http.MethodPost:
			_, _ = fmt.Fprintf(w, `<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>role-key</AccessKeyId><SecretAccessKey>s</SecretAccessKey>
				<SessionToken>t</SessionToken><Expiration>%s</Expiration></Credentials></AssumeRoleResult></AssumeRoleResponse>`, expiry.UTC().Format(time.RFC3339))
		case r.URL.Path == "/federation/credentials":
			_, _ = fmt.Fprintf(w, `{"roleCredentials":{"accessKeyId":"sso-key","secretAccessKey":"s","sessionToken":"t","expiration":%d}}`, expiry.UnixMilli())
		case !strings.Contains(signed, "/xx-true-1/"):
			w.Header().Set("X-Amz-Bucket-Region", "xx-true-1")
			w.WriteHeader(http.StatusMovedPermanently)
		default:
			signature.Store(&signed)
			return false
		}
		return true
	}))
	target, err := url.Parse(s.URL)
	tk.Check(t, err)
	secure := httptest.NewTLSServer(httputil.NewSingleHostReverseProxy(target))
	defer secure.Close()
	tk.WriteFile(t, home+"/ca.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}))
	tk.WriteFile(t, home+"/key of process", []byte(`{"Version":1,"AccessKeyId":"process-key","SecretAccessKey":"s"}`))
	tk.WriteFile(t, fmt.Sprintf("%s/.aws/sso/cache/%x.json", home, sha1.Sum([]byte("start"))), []byte(`{"accessToken":"t","expiresAt":"2999-01-01T00:00:00Z"}`))
	tk.WriteFile(t, home+"/.aws/credentials", []byte("[static]\naws_access_key_id=static-key\naws_secret_access_key=s\n"))
	config := fmt.Sprintf("[services local]\nsts =\n endpoint_url = %[1]s\nsso =\n endpoint_url = %[1]s\ns3 =\n endpoint_url = %[2]s\n", s.URL, secure.URL)
	sso := "sso_region = xx-1\nsso_account_id = 1\nsso_role_name = r\nsso_start_url = "
	for name, lines := range map[string]string{
		"static": "", "role": "role_arn = arn:aws:iam::123456789012:role/r\nsource_profile = static", "sso": sso + "start", "expired": sso + "other",
		"process": `credential_process = cat "` + home + `/key of process"`, "garbled": "credential_process = echo hunter2", "empty": "",
	} {
		config += fmt.Sprintf("[profile %s]\nregion = xx-other-1\nservices = local\nca_bundle = %s/ca.pem\n%s\n", name, home, lines)
	}
	tk.WriteFile(t, home+"/.aws/config", []byte(config))
	command := []string{"env", "-i", "PATH=/usr/bin:/bin", "HOME=" + home, "AWS_EC2_METADATA_DISABLED=true", tk.Binary(t)}
	for _, profile := range []string{"static", "role", "sso", "process"} {
		m := (&tk.Mount{T: t, Source: "s3://bucket", Command: command, Flags: []string{"--profile", profile}}).Start()
		m.Reads("f", "x")
		tk.Contains(t, *signature.Load(), profile+"-key/")
		m.Stop()
	}
	for profile, want := range map[string]string{"expired": "aws sso login", "garbled": "no valid JSON", "empty": `in the profile "empty"`, "typo": "typo"} {
		p := tk.Start(t, exec.Command(command[0], append(command[1:], "mount", "s3://bucket", t.TempDir(), "--profile", profile)...))
		tk.Equal(t, "exit status", p.Wait(), 2)
		tk.Contains(t, p.Output(), want)
		tk.Equal(t, "the secret is shown", strings.Contains(p.Output(), "hunter2"), false)
	}
}
