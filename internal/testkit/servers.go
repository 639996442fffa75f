package testkit

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
)

// portsTried counts from a place of its own in each process.
var portsTried atomic.Int64

// FreeAddr returns an address on loopback that nothing listens on. Its port is below those that
// the kernel hands out, so no other test's connection takes it before its server has started.
func FreeAddr(t testing.TB) string {
	t.Helper()
	const first, count = 10_000, 20_000
	for range count {
		addr := "127.0.0.1:" + itoa(first+(os.Getpid()*1009+int(portsTried.Add(1)))%count)
		if listener, err := net.Listen("tcp", addr); err == nil {
			Check(t, listener.Close())
			return addr
		}
	}
	t.Fatal("no port is free")
	return ""
}

// Serve starts a server that is to listen on addr, and returns a Link to it.
func Serve(t testing.TB, addr string, cmd *exec.Cmd) *Link {
	t.Helper()
	p := Start(t, cmd)
	dial := func() (net.Conn, error) { return net.Dial("tcp", addr) }
	Eventually(t, cmd.Path+" listens", func() bool {
		conn, err := dial()
		if p.Exited() {
			t.Fatal(p.Output())
		}
		return err == nil && conn.Close() == nil
	})
	return NewLink(t, 0, dial)
}

// newSFTP returns a folder with keys, and what finishes an SSHD for user once a server has started there.
func newSFTP(t testing.TB, user string) (dir string, finish func(*Link) *SSHD) {
	t.Helper()
	Slow(t)
	NeedRoot(t)
	Need(t, "ssh")
	dir = Scratch(t)
	Shell(t, dir, `ssh-keygen -q -t ecdsa -m PEM -N '' -f host; ssh-keygen -q -t ed25519 -N '' -f client
		echo "server $(cat host.pub)" >known; ssh-keygen -e -f client.pub >client.rfc; chmod 644 client.rfc`)
	return dir, func(link *Link) *SSHD {
		s := &SSHD{Link: link, Key: dir + "/client", Config: dir + "/ssh_config"}
		s.writeConfig(t, user, dir+"/known")
		return s
	}
}

// ProFTPDUser is the user and the group that ProFTPD's account has.
const ProFTPDUser = 4321

// NewProFTPD serves store by ProFTPD's mod_sftp, as the jail of an account that is not root's.
func NewProFTPD(t testing.TB, store string, directives ...string) *SSHD {
	t.Helper()
	dir, finish := newSFTP(t, "alice")
	addr := FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	Check(t, os.Chown(store, ProFTPDUser, ProFTPDUser))
	Check(t, os.WriteFile(dir+"/passwd", fmt.Appendf(nil, "alice:x:%[1]d:%[1]d::%s:/bin/sh\n", ProFTPDUser, store), 0o600))
	WriteFile(t, dir+"/conf", fmt.Appendf(nil, `LoadModule mod_sftp.c
		DefaultAddress 127.0.0.1
		SocketBindTight on
		UseIPv6 off
		Port %[2]s
		PidFile %[1]s/pid
		ScoreboardFile %[1]s/scoreboard
		DelayTable none
		WtmpLog off
		TransferLog none
		ControlsEngine off
		User nobody
		Group nogroup
		AuthOrder mod_auth_file.c
		AuthUserFile %[1]s/passwd
		RequireValidShell off
		DefaultRoot ~
		AllowOverwrite on
		AllowStoreRestart on
		SFTPEngine on
		SFTPHostKey %[1]s/host
		SFTPAuthMethods publickey
		SFTPAuthorizedUserKeys file:%[1]s/client.rfc
		%[3]s
`, dir, port, strings.Join(directives, "\n")))
	return finish(Serve(t, addr, exec.Command(Need(t, "proftpd"), "-n", "-q", "-c", dir+"/conf")))
}

// NewRcloneSFTP serves store by "rclone serve sftp", which takes files only whole.
func NewRcloneSFTP(t testing.TB, store string) *SSHD {
	t.Helper()
	dir, finish := newSFTP(t, `CORP\first.last$`)
	addr := FreeAddr(t)
	return finish(Serve(t, addr, exec.Command(Need(t, "rclone"), "serve", "sftp", store, "--config=", "--cache-dir", dir, "--addr", addr,
		"--key", dir+"/host", "--authorized-keys", dir+"/client.pub", "--dir-cache-time=1ns")))
}
