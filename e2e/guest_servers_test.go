//go:build guest

package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// These tests change the machine, and run only in the guest that e2e/kernel boots.

var startNFS, startSMB sync.Once

// exported returns a new folder under /srv/export, where that is nfs or squash.
func exported(t *testing.T, export string) string {
	t.Helper()
	startNFS.Do(func() {
		tk.Shell(t, "/", `mkdir -p srv/nfs srv/squash; options=rw,async,insecure,no_subtree_check
			printf '/srv/%s 127.0.0.1(%s)\n' nfs $options,no_root_squash,fsid=1 squash $options,fsid=2 >etc/exports
			printf '[nfsd]\ngrace-time=10\nlease-time=10\n' >etc/nfs.conf; modprobe lockd nlm_grace_period=1; systemctl start nfs-server rpc-statd`)
	})
	return folderIn(t, "/srv/"+export)
}

func folderIn(t *testing.T, parent string) string {
	t.Helper()
	dir, err := os.MkdirTemp(parent, "")
	tk.Check(t, errors.Join(err, os.Chmod(dir, 0o777)))
	return dir
}

func mountOn(t *testing.T, fstype, what, options string) string {
	t.Helper()
	dir := tk.Scratch(t)
	tk.Run(t, "mount", "-t", fstype, "-o", options, what, dir)
	t.Cleanup(func() { tk.Unmount(t, dir) })
	return dir
}

func nfsClient(t *testing.T, store, options string) string {
	t.Helper()
	return mountOn(t, "nfs", "127.0.0.1:"+store, "nosharecache,"+options)
}

func shared(t *testing.T) string {
	t.Helper()
	startSMB.Do(func() {
		tk.Shell(t, "/", `install -d -o alice srv/smb
			printf '%s\n' [global] interfaces=lo 'bind interfaces only=yes' 'load printers=no' 'disable spoolss=yes' \
				[share] path=/srv/smb 'read only=no' >etc/samba/smb.conf
			printf 'test\ntest\n' | smbpasswd -sa alice; systemctl start smbd`)
	})
	return folderIn(t, "/srv/smb")
}

func smbClient(t *testing.T, store, options string) string {
	t.Helper()
	return mountOn(t, "cifs", "//127.0.0.1/share"+strings.TrimPrefix(store, "/srv/smb"), "user=alice,pass=test,nosharesock,"+options)
}

func linkTo(t *testing.T, port int) *tk.Link {
	t.Helper()
	return tk.NewLink(t, 0, func() (net.Conn, error) { return net.Dial("tcp", fmt.Sprint("127.0.0.1:", port)) })
}

func TestGuestConformance(t *testing.T) {
	overNFS := func(version string) func(*testing.T) remote {
		return func(t *testing.T) remote {
			store := exported(t, "nfs")
			r, link := onDisk(t, store), linkTo(t, 2049)
			r.Mount = tk.NewMount(t, nfsClient(t, store, fmt.Sprintf("vers=%s,proto=tcp,port=%d", version, link.Port)))
			r.setAway, r.sent, r.waits = link.SetCut, link.Down.Load, true
			return r
		}
	}
	conform(t, map[string]func(*testing.T) remote{"nfs3": overNFS("3"), "nfs4.2": overNFS("4.2"), "smb": func(t *testing.T) remote {
		store := shared(t)
		r, link := onDisk(t, store), linkTo(t, 445)
		put := r.put
		// Samba recalls no lease for a change on its own disk. TestGuestSMBBetweenTwoClients has leases.
		r.Mount = tk.NewMount(t, smbClient(t, store, fmt.Sprint("nolease,port=", link.Port)))
		r.put = func(name string, data []byte) { put(strings.ReplaceAll(name, "?", "\uf025"), data) } // as the client stores it
		r.sent, r.noLinks, r.holdsNames = link.Down.Load, true, true
		r.setAway = func(away bool) {
			if link.SetCut(away); !away {
				tk.Eventually(t, "the client has reconnected", func() bool { _, err := os.ReadDir(r.Source); return err == nil })
			}
		}
		return r
	}})
}

func caveatsOf(m *tk.Mount) string {
	_, caveats, _ := strings.Cut(tk.MustCLI(m.T, "status", "--json", "--cache-dir", m.CacheDir), `"caveats": [`)
	caveats, _, _ = strings.Cut(caveats, "]")
	return caveats
}

func TestGuestNFSNamesAreFresh(t *testing.T) {
	for _, version := range []string{"vers=3", "vers=4.2"} {
		store := exported(t, "nfs")
		m := tk.NewMount(t, nfsClient(t, store, version))
		tk.Contains(t, m.Output()+caveatsOf(m), "warn: a folder that another client has renamed", `with lookupcache=none"`)
		tk.WriteFile(t, store+"/d/other", nil)
		for round := range 4 {
			isMissing(t, m.Path("d/f"))
			for _, text := range []string{"made", "after a rotation", "and another"} {
				time.Sleep(20 * time.Millisecond) // a tick of the server's clock
				_ = os.Rename(store+"/d/f", fmt.Sprint(store, "/d/old", round, text))
				tk.WriteFile(t, store+"/d/f", []byte(text))
				if round%2 == 1 { // a stat is first to see the change
					time.Sleep(1100 * time.Millisecond)
					_, _ = os.Stat(m.Path("d/f"))
				}
				m.Reads("d/f", text)
				m.Reads("d/f", text)
			}
			time.Sleep(20 * time.Millisecond)
			tk.Check(t, os.Rename(store+"/d/f", store+"/d/gone"))
		}
		m = tk.NewMount(t, nfsClient(t, store, version+",lookupcache=none"))
		tk.Equal(t, "caveats", caveatsOf(m), "")
		m.Reads("d/other", "")
		tk.Shell(t, store, "mv d e; mkdir d; printf new >d/other")
		m.Reads("d/other", "new")
		tk.Contains(t, caveatsOf(tk.NewMount(t, nfsClient(t, store, version+",nocto"))), "without nocto")
	}
}

func TestGuestNFSOwnerWarmsWhatRootCannotRead(t *testing.T) {
	store := exported(t, "squash")
	tk.Shell(t, store, "mkdir private public; head -c 1M /dev/urandom | tee private/f >public/f; chown -R alice private public; chmod 700 private")
	m := tk.NewMount(t, nfsClient(t, store, "vers=4.2"), "--allow-other")
	as := func(user, script string) string {
		return tk.Run(t, "setpriv", "--reuid", user, "--regid", user, "--init-groups", "env", "HOME=/home/"+user, "bash", "-ec",
			"cd "+m.Dir+"; PATH=/opt:$PATH; "+script)
	}
	tk.Contains(t, as("alice", "cachefilesd-go pin private; cachefilesd-go status private; cachefilesd-go status"), "100%", "pinned", "only its owner may look")
	tk.Contains(t, as("bob", "cachefilesd-go warm public; for verb in status warm unpin evict; do if cachefilesd-go $verb private/f; then exit 1; fi; done; ! cachefilesd-go pin public"),
		"permission denied", "only root and its owner may pin")
	tk.Contains(t, tk.MustCLI(t, "pin", "--list", "--cache-dir", m.CacheDir), "/private\n")
	as("alice", "cachefilesd-go unpin private; cachefilesd-go evict private")
}

func TestGuestSMBBetweenTwoClients(t *testing.T) {
	store := shared(t)
	writer, reader := tk.NewMount(t, smbClient(t, store, "closetimeo=5")), tk.NewMount(t, smbClient(t, store, "closetimeo=5"))
	tk.Contains(t, reader.Output()+caveatsOf(reader), "warn: for 5 s after a close", `with closetimeo=0"`)
	tk.Equal(t, "caveats", caveatsOf(tk.NewMount(t, smbClient(t, store, "closetimeo=0"))), "")
	writer.Write("f", "000")
	for i := range 8 {
		text, f := fmt.Sprintf("%03d", i), tk.Open(t, writer.Path("f"), os.O_WRONLY)
		_, err := f.WriteString(text)
		tk.Check(t, errors.Join(err, f.Close()))
		reader.Reads("f", text)
		time.Sleep(100 * time.Millisecond)
		reader.Reads("f", text)
		writer.Reads("f", text)
	}
	other := smbClient(t, store, "closetimeo=0")
	r := remote{Mount: tk.NewMount(t, smbClient(t, store, "closetimeo=0"))}
	r.put = func(name string, data []byte) { tk.WriteFile(t, other+"/"+name, data) }
	r.remove = func(name string) { tk.Check(t, os.Remove(other+"/"+name)) }
	seesChanges(t, r)
}

func TestGuestSMBOwnWritesHitAfterOneRead(t *testing.T) {
	store := shared(t)
	link := linkTo(t, 445)
	r := remote{Mount: tk.NewMount(t, smbClient(t, store, fmt.Sprint("port=", link.Port))), sent: link.Down.Load}
	data := string(tk.Bytes(1, 2<<20))
	r.Write("f", data)
	time.Sleep(3 * time.Second) // for whatever the server does late
	r.Reads("f", data)
	r.Restart()
	r.costs(0, func() { r.Reads("f", data) })
}

// rpcs returns how many calls the NFS server has had during action, beside those that keep a session alive.
func rpcs(t *testing.T, action func()) int {
	t.Helper()
	count := func() (n int) {
		_, line, _ := strings.Cut(string(tk.ReadFile(t, "/proc/net/rpc/nfsd")), "\nrpc ")
		_, err := fmt.Sscan(line, &n)
		tk.Check(t, err)
		return n
	}
	before := count()
	action()
	return count() - before
}

func TestGuestNFSRoundTrips(t *testing.T) {
	for _, version := range []string{"vers=3", "vers=4.2"} {
		store := exported(t, "nfs")
		data := []byte(put(t, store+"/file", 1<<20))
		tk.Shell(t, store, "cp file bare; mkdir -p repo/d{0..7}; cd repo; touch -d yesterday d{0..7}/f{0..14}; git init -q; git add .")
		options := version + ",actimeo=600" // as it would be after a while
		source := nfsClient(t, store, options)
		m := tk.NewMount(t, source)
		for _, c := range []struct {
			work  string
			spare int
		}{
			{"for i in {1..10}; do cat file; done", 0}, {"ls -lR repo", 0},
			{"git -C repo --no-optional-locks status -s", 60}, // each missing name asks about its folder
		} {
			var asked [2]int
			for i, dir := range []string{source, m.Dir} {
				run := func() { tk.Shell(t, dir, c.work+" >/dev/null") }
				run()
				time.Sleep(2500 * time.Millisecond)
				asked[i] = rpcs(t, run)
			}
			t.Log(version, c.work, asked)
			atMost(t, version+": "+c.work, asked[1], asked[0]*3/2+2+c.spare)
		}
		writes := func(path string, meanwhile func()) int {
			return rpcs(t, func() {
				f := tk.Open(t, path, os.O_RDWR)
				for i := range 200 {
					writeAt(t, f, i*4096, string(data[:4096]))
				}
				meanwhile()
				tk.Check(t, f.Close())
			})
		}
		bare, ours := writes(source+"/bare", func() {}), writes(m.Path("file"), func() {})
		t.Log(version, "writes", bare, ours)
		atMost(t, version+": writes", ours, 2*bare+40) // a pause of this slow machine starts another burst
		m.Restart()
		atMost(t, "calls to read our own writes", rpcs(t, func() { m.Reads("file", string(tk.ReadFile(t, store+"/file"))) }), 8)
		tk.Contains(t, tk.MustCLI(t, "status", "--json", "--cache-dir", m.CacheDir), `"bytes_from_source": 0,`)
		if version == "vers=3" { // a delegation would hold up the other writer
			writes(m.Path("file"), func() { writeAt(t, tk.Open(t, store+"/file", os.O_WRONLY), 1<<20-10, "theirs") })
			m.Reads("file", string(tk.ReadFile(t, store+"/file")))
		}
		held := tk.Open(t, m.Path("bare"), os.O_RDONLY)
		m.Reads("bare", string(tk.ReadFile(t, store+"/bare")))
		tk.WriteFile(t, store+"/bare", []byte("changed while it is open"))
		m.Reads("bare", "changed while it is open")
		tk.Check(t, held.Close())
	}
}

func TestGuestSMBOpensUnderALeaseAskNothing(t *testing.T) {
	store, link := shared(t), linkTo(t, 445)
	data := put(t, store+"/f", 1000)
	tk.Check(t, os.Chmod(store+"/f", 0o666))
	m := tk.NewMount(t, smbClient(t, store, fmt.Sprint("closetimeo=30,actimeo=30,port=", link.Port)))
	m.Reads("f", data)
	m.AwaitBlobs(1)
	m.Reads("f", data)
	before := link.Down.Load()
	for range 10 {
		m.Reads("f", data)
	}
	tk.Equal(t, "bytes from the server", link.Down.Load()-before, 0)
	tk.WriteFile(t, smbClient(t, store, "closetimeo=0")+"/f", []byte("changed"))
	m.Reads("f", "changed")
}

func TestGuestOfflineOverNFS(t *testing.T) {
	t.Run("hung", func(t *testing.T) {
		store, link := exported(t, "nfs"), linkTo(t, 2049)
		travel(t, newTraveller(t, store, nfsClient(t, store, fmt.Sprintf("vers=4.2,port=%d,lookupcache=none", link.Port)), link.SetCut))
	})
	t.Run("unmounted", func(t *testing.T) {
		store := exported(t, "nfs")
		dir := nfsClient(t, store, "vers=3")
		travel(t, newTraveller(t, store, dir, func(away bool) {
			if away {
				tk.Run(t, "umount", "-l", dir)
			} else {
				tk.Run(t, "mount", "-t", "nfs", "-o", "nosharecache,vers=3", "127.0.0.1:"+store, dir)
			}
		}))
	})
}
