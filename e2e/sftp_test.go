package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestSFTPRefusalsAndSymlinks(t *testing.T) {
	sshd, store, outside := tk.NewSSHD(t, 0), tk.Scratch(t), tk.Scratch(t)
	ssh := sshd.Flag()
	mount := func(source string) []string {
		return []string{"mount", ssh, "--cache-dir", tk.CacheDir(t), "--", source, t.TempDir()}
	}
	for _, source := range []string{"sftp://-oBatchMode=no/x", "-oBatchMode=no:x", "-v@server:x"} {
		refuses(t, 2, mount(source), "no host or user name")
	}
	out, _ := tk.CLI(t, mount("sftp://me:hunter2@server/x")...)
	tk.Equal(t, "the password is in "+out, strings.Contains(out, "hunter2") || !strings.Contains(out, "password"), false)
	refuses(t, 1, mount("server:/no/such"), "no such file")
	refuses(t, 1, []string{"mount", "--ssh-command=false", "--cache-dir", tk.CacheDir(t), "server:/export", t.TempDir()}, "if this is an NFS export, mount it first")
	refuses(t, 1, mount("nobody@server:/"), "Permission denied")

	tk.Shell(t, store, "mkdir d; echo inside >d/f; echo secret >"+outside+"/f; touch "+outside+"/secret")
	m := tk.NewMount(t, "server:"+store, ssh, "--cache=always")
	tk.Shell(t, m.Dir, `umask 027; echo x >a; mkdir e; ln a e/b; mv a e/c; ln -s c e/l; sync e/c; ! rmdir e 2>../err; grep 'not empty' ../err`)
	tk.Equal(t, "modes", tk.Shell(t, store, "stat -c '%a %h' e e/c; cat e/l"), "750 2\n640 2\nx\n")
	tk.Equal(t, "blocks", statfs(t, m.Dir).Blocks, statfs(t, store).Blocks)
	seen := tk.Shell(t, m.Path("d"), `stat f; mv `+store+`/d `+store+`/old; ln -s `+outside+` `+store+`/d
		cat f || true; ls || true
		for command in 'touch new' 'echo x >f' 'rm f'; do if sh -c "$command"; then echo "$command worked"; exit 1; fi; done`)
	tk.Equal(t, "a leak in "+seen, strings.Contains(seen, "secret"), false)
	tk.Equal(t, "outside", tk.Shell(t, outside, "stat -c '%n %s' *"), "f 7\nsecret 0\n")
}

func TestSFTPCloseReturnsTheServersAnswer(t *testing.T) {
	tk.NeedRoot(t)
	store, dir := tk.Scratch(t), t.TempDir()
	tk.Check(t, unix.Mount("tmpfs", store, "tmpfs", 0, "size=64k"))
	t.Cleanup(func() { tk.Unmount(t, store) })
	put(t, store+"/filler", 64<<10)
	m := tk.NewMount(t, "server:/", tk.NewRcloneSFTP(t, store).Flag())
	put(t, dir+"/mine", 20_000)
	tk.Contains(t, tk.Shell(t, dir, "! mv mine "+m.Dir+" 2>&1; test -e mine"), "failed to close")
	tk.Contains(t, m.Output()+tk.MustCLI(t, "status", "--cache-dir", m.CacheDir), "warn: source failed", "last error", "close /mine", "space")
}

func TestSFTPServersThatOnlySSHTellsApartShareNoData(t *testing.T) {
	var m *tk.Mount
	for _, text := range []string{"server A", "server B"} {
		store := tk.Scratch(t)
		tk.Shell(t, store, "printf '"+text+"' >f; touch -d 2020-01-01 f")
		if flag := tk.NewRcloneSFTP(t, store).Flag(); m == nil {
			m = tk.NewMount(t, "server:/", flag)
		} else {
			m.Flags = []string{flag}
			m.Restart()
		}
		m.Reads("f", text)
	}
}

func TestSFTPKeepsTheCacheOfAnEarlierRelease(t *testing.T) {
	for _, flags := range [][]string{nil, {"--volume=named"}} {
		sshd, store := tk.NewSSHD(t, 0), tk.Scratch(t)
		data, name := put(t, store+"/f", 1<<20), "sftp://server"+store
		m := tk.NewMount(t, "server:"+store, append(flags, sshd.Flag())...)
		m.Reads("f", data)
		m.Stop()
		folder := filepath.Dir(filepath.Dir(tk.Blobs(t, m.CacheDir)[0]))
		tk.Check(t, unix.Setxattr(folder, layout.CoherencyXattr, []byte("\x00\x00\x00\x00"+name), 0))
		if flags == nil {
			tk.Check(t, os.Rename(folder, fmt.Sprintf("%s/cache/I%s,%016x", m.CacheDir, strings.ReplaceAll(name, "/", ";"), xxhash.Sum64String(name+"\x00"))))
		}
		for range 2 {
			before := sshd.Down.Load()
			m.Start().Reads("f", data)
			tk.Equal(t, "it hits", sshd.Down.Load()-before < 100_000, true)
			m.Stop()
		}
	}
}

func TestSFTPServerThatRefusesSetstat(t *testing.T) {
	sshd, store := tk.NewSSHD(t, 0, "ForceCommand internal-sftp -P setstat,fsetstat,lsetstat,fsync,statvfs"), tk.Scratch(t)
	m := tk.NewMount(t, "server:"+store, sshd.Flag())
	tk.Shell(t, m.Dir, "umask 077; echo first >key; mkdir private; echo x >key; sync key private; df .")
	tk.Equal(t, "what is made", tk.Shell(t, store, "stat -c %a key private; cat key"), "600\n700\nx\n") // so the modes came with the requests
}

func TestSFTPServerWithRealFilesAndNoFsync(t *testing.T) {
	store := tk.Scratch(t)
	takesWrites(t, jailed(t, store, tk.NewProFTPD(t, store, "SFTPExtensions -fsync")))
	tk.Equal(t, "what trials have left", tk.Shell(t, store, "find . -name '.cachefilesd-go*'"), "")
}

func TestSFTPAttributesAndMoves(t *testing.T) {
	sshd, store := tk.NewSSHD(t, 0), tk.Scratch(t)
	tk.Shell(t, store, "mkdir other; mount -t tmpfs none other; echo x >f; ln -s f l")
	t.Cleanup(func() { tk.Unmount(t, store+"/other") })
	tk.Shell(t, filepath.Dir(sshd.Config), `printf '%s\n' 'RequestTTY force' 'RemoteCommand tmux' 'PermitLocalCommand yes' 'LocalCommand echo hello' \
		'SessionType none' 'ForkAfterAuthentication yes' 'StdinNull yes' >>ssh_config`)
	m := tk.NewMount(t, "server:"+store, sshd.Flag())
	tk.Shell(t, m.Dir, "touch -h -d @1000000000 l; touch -d @2000000000 f; mv f other; umask 0; echo y >shared")
	tk.Equal(t, "on the server", tk.Shell(t, store, "stat -c %Y l other/f; stat -c %a shared"), "1000000000\n2000000000\n666\n")
}

func TestSFTPShowsTheAccountsFilesAsOurs(t *testing.T) {
	store := tk.Scratch(t)
	sshd := tk.NewProFTPD(t, store)
	tk.Shell(t, store, "touch ours theirs; chown 4321:4321 ours; chown 99:99 theirs")
	for flag, want := range map[string]string{"--map-owner": "0:0 99:99", "--map-owner=false": "4321:4321 99:99"} {
		tk.Equal(t, flag, tk.Shell(t, tk.NewMount(t, "server:", sshd.Flag(), flag).Dir, "stat -c %u:%g ours theirs | xargs"), want+"\n")
	}
}

func TestSFTPWritersOutlastAReconnect(t *testing.T) {
	sshd, store := tk.NewSSHD(t, 0), tk.Scratch(t)
	m := tk.NewMount(t, "server:"+store, sshd.Flag())
	files := map[string]*os.File{}
	for _, name := range []string{"idle", "shared", "renamed", "replaced"} {
		files[name] = tk.Open(t, m.Path(name), os.O_WRONLY|os.O_CREATE|os.O_APPEND)
		_, err := files[name].WriteString("one ")
		tk.Check(t, err)
	}
	tk.Check(t, os.Rename(m.Path("renamed"), m.Path("moved")))
	sshd.SetCut(true)
	tk.Shell(t, store, "printf 'other ' >>shared; rm replaced; printf 'new!' >replaced")
	tk.Shell(t, "/", "timeout 20 df "+m.Dir+"; timeout 20 stat "+m.Dir) // these do not wait for it
	sshd.SetCut(false)
	for name, f := range files {
		if _, err := f.WriteString("two"); name == "replaced" {
			tk.Is(t, err, unix.ESTALE)
		} else {
			tk.Check(t, errors.Join(err, f.Close()))
		}
	}
	tk.Equal(t, "on the server", tk.Shell(t, store, "tail -qn1 idle shared moved replaced"), "one twoone other twoone twonew!")
}

func TestSFTPLoginThatStopsWorking(t *testing.T) {
	sshd := tk.NewSSHD(t, 0)
	m := tk.NewMount(t, "server:"+tk.Scratch(t), sshd.Flag())
	tk.WriteFile(t, sshd.Key+".pub", nil)
	sshd.SetCut(true)
	sshd.SetCut(false)
	m.Await("Permission denied")
	before := sshd.Down.Load()
	for range 10 {
		_, err := os.Stat(m.Path("f"))
		tk.Is(t, err, unix.EHOSTDOWN)
		time.Sleep(100 * time.Millisecond)
	}
	tk.Equal(t, "bytes of further logins", sshd.Down.Load()-before, 0)
	tk.Contains(t, tk.MustCLI(t, "status", "--json", "--cache-dir", m.CacheDir), "refuses a new login", "Permission denied")
	tk.MustCLI(t, "unmount", m.Dir)
	tk.Equal(t, "exit status", m.Wait(), 0)
}

func TestSFTPInTheBackgroundAsksFirst(t *testing.T) {
	sshd, store, dir := tk.NewSSHD(t, 0), tk.Scratch(t), tk.Scratch(t)
	tk.Shell(t, filepath.Dir(sshd.Config), "sed -i /BatchMode/d ssh_config; ssh-keygen -q -p -N phrase -f client")
	cmd := exec.Command(tk.Need(t, "script"), "-qec", fmt.Sprintf("%s mount --daemon server:%s %s/mnt '%s' --cache-dir %s", tk.Binary(t), store, dir, sshd.Flag(), tk.CacheDir(t)), os.DevNull)
	typing, err := cmd.StdinPipe()
	tk.Check(t, err)
	terminal := tk.Start(t, cmd)
	terminal.Await("passphrase")
	_, err = fmt.Fprintln(typing, "phrase")
	tk.Check(t, err)
	tk.Equal(t, "exit status", terminal.Wait(), 0)
	tk.Shell(t, dir, "timeout 20 touch mnt/after-the-terminal-has-gone")
	tk.MustCLI(t, "unmount", dir+"/mnt")
}
