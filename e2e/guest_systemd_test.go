//go:build guest

package e2e

import (
	"fmt"
	"strings"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/fakes3"
)

// recipe returns the nth block of code under a heading of the docs.
func recipe(t *testing.T, page, heading string, n int) string {
	t.Helper()
	_, section, _ := strings.Cut(string(tk.ReadFile(t, "../docs/"+page)), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	blocks := strings.Split(section, "```")
	if len(blocks) <= 2*n+1 {
		t.Fatalf("%s has no block %d under %q", page, n, heading)
	}
	_, block, _ := strings.Cut(blocks[2*n+1], "\n")
	return block
}

// install installs the package, until the test ends.
func install(t *testing.T) {
	t.Helper()
	tk.Shell(t, "/opt", "dpkg -i dist/*.deb")
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(tk.Run(t, "journalctl", "-n", "40", "--no-pager"))
		}
		tk.Shell(t, "/", ": >etc/fstab; dpkg --purge cachefilesd-go")
	})
}

// nfsAt mounts a new export on dir.
func nfsAt(t *testing.T, dir, options string) (store string) {
	t.Helper()
	store = exported(t, "nfs")
	tk.Shell(t, "/", "mkdir -p "+dir+"; mount -t nfs -o "+options+" 127.0.0.1:"+store+" "+dir)
	t.Cleanup(func() { tk.Unmount(t, dir) })
	return store
}

func asAlice(t *testing.T, script string) string {
	t.Helper()
	return tk.Run(t, "setpriv", "--reuid", "alice", "--regid", "alice", "--init-groups", "--reset-env", "bash", "-euc", "cd; "+script)
}

func TestGuestPackage(t *testing.T) {
	install(t)
	tk.Shell(t, "/", `systemctl enable --now cachefilesd-go; pid() { systemctl show -P MainPID cachefilesd-go; }; first=$(pid)
		echo 'max_size 1G' >>etc/cachefilesd-go.conf; systemctl reload cachefilesd-go
		until cachefilesd-go status | grep 'of 1.0 GiB'; do sleep 0.2; done
		echo 'brun many' >>etc/cachefilesd-go.conf; if systemctl reload cachefilesd-go; then exit 1; fi
		test $(pid) = $first; sed -i '$d' etc/cachefilesd-go.conf
		dpkg -i opt/dist/*.deb; systemctl is-active cachefilesd-go; systemctl is-enabled cachefilesd-go; test $(pid) != $first
		dpkg -r cachefilesd-go; if pgrep -x cachefilesd-go || ls etc/systemd/system/*/cachefilesd-go.service; then exit 1; fi`)
}

func TestGuestRecipes(t *testing.T) {
	install(t)
	t.Run("getting started", func(t *testing.T) {
		put(t, nfsAt(t, "/mnt/nfs/data", "vers=4.2")+"/train/f", 1<<20)
		tk.Contains(t, asAlice(t, recipe(t, "getting-started.md", "Mount", 0)+recipe(t, "getting-started.md", "Mount", 1)), "100%")
		tk.Equal(t, "mounted", tk.Mounted(t, "/home/alice/data"), false)
		tk.WriteFile(t, "/etc/fstab", []byte(recipe(t, "getting-started.md", "Mount at boot", 0)))
		tk.Shell(t, "/", "systemctl daemon-reload; systemctl start data.mount; cmp data/train/f mnt/nfs/data/train/f; systemctl stop data.mount")
	})
	t.Run("training", func(t *testing.T) {
		put(t, nfsAt(t, "/mnt/nfs/imagenet", "vers=3")+"/train/f", 1<<20)
		tk.Shell(t, "/", "install -d -o alice nvme")
		tk.Contains(t, asAlice(t, recipe(t, "recipes.md", "A training set on NFS", 0)+"cachefilesd-go status data; cachefilesd-go unmount data"), "100%", "pinned")
	})
	t.Run("laptop", func(t *testing.T) {
		tk.Shell(t, "/", "useradd -m -p x me; install -d -o me home/me/{projects/thesis,.ssh}; chown me home/me/projects; echo hello >home/me/projects/thesis/f; systemctl start ssh")
		asAlice(t, `mkdir .ssh; ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519; printf 'Host example.com\nHostName 127.0.0.1\nStrictHostKeyChecking no\n' >.ssh/config`)
		tk.Shell(t, "/home", "install -o me alice/.ssh/id_ed25519.pub me/.ssh/authorized_keys")
		steps, read := recipe(t, "recipes.md", "A laptop", 0), "cat projects/thesis/f; stat -c %U projects; cachefilesd-go status; cachefilesd-go unmount projects"
		tk.Contains(t, asAlice(t, steps+read), "offline      wholly available", "hello\nalice\n", "online for")
		tk.Shell(t, "/", "systemctl stop ssh")
		mount, _, _ := strings.Cut(steps, "\n")
		tk.Contains(t, asAlice(t, mount+"; "+read), "hello\nalice\n", "offline for")
	})
	t.Run("cluster", func(t *testing.T) {
		tk.WriteFile(t, nfsAt(t, "/mnt/nfs/home", "vers=4.2")+"/f", []byte("home\n"))
		s3 := fakes3.New(t, 0)
		s3.PutIn("models", "v3/f", []byte("model\n"))
		// Keys in root's profile come before the role, so no metadata service is asked.
		tk.WriteFile(t, "/root/.aws/config", []byte("[default]\naws_access_key_id=k\naws_secret_access_key=s\nendpoint_url="+s3.URL+"\n"))
		tk.WriteFile(t, "/etc/cachefilesd-go.conf", []byte(recipe(t, "recipes.md", "One cache per node", 0)))
		tk.WriteFile(t, "/etc/fstab", []byte(recipe(t, "recipes.md", "One cache per node", 1)))
		tk.Contains(t, tk.Shell(t, "/", recipe(t, "recipes.md", "One cache per node", 2)+
			"cat home/f models/f; cachefilesd-go status; systemctl stop home.mount models.mount"), "home\nmodel\n", "of 800 GiB", "the daemon")
		tk.Contains(t, scrape(t, "127.0.0.1:9464"), "cachefilesd_keeper 1")
	})
	t.Run("replacing cachefilesd", func(t *testing.T) { // while our daemon runs, as the last recipe has left it
		// Without a pause, Debian's script may look for the stock daemon before that has written its PID.
		tk.Shell(t, "/", "printf 'RUN=yes\\nSTARTTIME=5\\n' >>etc/default/cachefilesd; systemctl restart cachefilesd; pgrep -x cachefilesd")
		put(t, nfsAt(t, "/mnt/fsc", "vers=3,fsc")+"/f", 1<<20)
		tk.Shell(t, "/", recipe(t, "recipes.md", "Replacing cachefilesd", 0))
		tk.Contains(t, tk.Shell(t, "/", `if pgrep -x cachefilesd || systemctl is-enabled cachefilesd; then exit 1; fi; systemctl is-enabled cachefilesd-go
			cat mnt/fsc/f >/dev/null; cachefilesd-go status | tee /tmp/status; grep "PID $(systemctl show -P MainPID cachefilesd-go)" /tmp/status`),
			"kernel cache /var/cache/fscache", "active, with")
	})
}

func TestGuestOfflineAtBoot(t *testing.T) {
	install(t)
	store := exported(t, "nfs")
	tk.WriteFile(t, store+"/f", []byte("pinned\n"))
	boot := func(port int) {
		tk.WriteFile(t, "/etc/fstab", fmt.Appendf(nil, "127.0.0.1:%s /mnt/nfs/models nfs vers=4.2,port=%d,retry=0,noauto,x-systemd.automount 0 0\n%s",
			store, port, strings.Replace(recipe(t, "offline.md", "Starting offline", 0), "offline,", "offline,offline_after=60,", 1)))
		tk.Shell(t, "/", "systemctl daemon-reload; systemctl start mnt-nfs-models.automount; systemctl start models.mount")
	}
	const shutDown = "; for unit in models.mount mnt-nfs-models.automount mnt-nfs-models.mount; do systemctl stop $unit; done"
	boot(2049)
	tk.Shell(t, "/", "cachefilesd-go pin /models"+shutDown)
	boot(1)
	tk.Contains(t, tk.Shell(t, "/", "cat models/f; cachefilesd-go status"+shutDown), "pinned\n", "offline for")
}

func TestGuestAutomount(t *testing.T) {
	install(t)
	store := exported(t, "nfs")
	tk.WriteFile(t, store+"/f", []byte("x"))
	tk.WriteFile(t, "/etc/fstab", []byte("127.0.0.1:"+store+` /below nfs noauto,x-systemd.automount 0 0
		/below /above fuse.cachefilesd-go noauto,x-systemd.automount,x-systemd.idle-timeout=3 0 0
`))
	tk.Equal(t, "by systemd", tk.Shell(t, "/", `systemctl daemon-reload; systemctl start below.automount above.automount; timeout 60 cat above/f
		timeout 60 sh -c 'while systemctl -q is-active above.mount; do sleep 0.5; done'; timeout 60 cat above/f
		systemctl stop above.automount above.mount below.automount below.mount`), "xx")
	tk.WriteFile(t, "/etc/auto.master.d/test.autofs", []byte("/auto /etc/auto.test\n"))
	tk.WriteFile(t, "/etc/auto.test", []byte("nfs 127.0.0.1:"+store+"\ncached -fstype=fuse.cachefilesd-go,allow_other :/auto/nfs\n"))
	tk.Equal(t, "by autofs", tk.Shell(t, "/", "systemctl start autofs; timeout 60 cat auto/cached/f; cachefilesd-go unmount auto/cached; systemctl stop autofs"), "x")
}
