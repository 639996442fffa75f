package testkit

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A Link is a port on loopback that leads to a server, with a delay.
type Link struct {
	Port int
	// Down counts the bytes that the server has sent.
	Down atomic.Int64

	mu      sync.Mutex
	cut     bool
	silence *atomic.Bool // once set, the connections that share it carry nothing more
	conns   []net.Conn
}

// NewLink listens until the test ends. Each connection goes to what dial
// returns, and a round trip takes roundTrip.
func NewLink(t testing.TB, roundTrip time.Duration, dial func() (net.Conn, error)) *Link {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	Check(t, err)
	address, _ := listener.Addr().(*net.TCPAddr)
	l := &Link{Port: address.Port, silence: new(atomic.Bool)}
	t.Cleanup(func() {
		_ = listener.Close()
		l.SetCut(true)
	})
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			l.mu.Lock()
			var server net.Conn
			if !l.cut {
				server, err = dial()
			}
			if l.cut || err != nil {
				_ = client.Close()
			} else {
				l.conns = append(l.conns, client, server)
				go relay(server, client, 0, new(atomic.Int64), l.silence)
				go relay(client, server, roundTrip, &l.Down, l.silence)
			}
			l.mu.Unlock()
		}
	}()
	return l
}

// SetCut drops all connections and refuses new ones, or ends that.
func (l *Link) SetCut(cut bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.conns {
		_ = conn.Close()
	}
	l.cut, l.conns = cut, nil
}

// SetSilent has all connections swallow what is sent, for good, as after a change of network. Those that are made once it has ended work.
func (l *Link) SetSilent(silent bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.silence.Store(true); !silent {
		l.silence = new(atomic.Bool)
	}
}

var packets = sync.Pool{New: func() any { return new([64 << 10]byte) }}

func relay(to, from net.Conn, delay time.Duration, count *atomic.Int64, silence *atomic.Bool) {
	type packet struct {
		buf  *[64 << 10]byte
		size int
		due  time.Time
	}
	wire := make(chan packet, 256)
	go func() {
		defer close(wire)
		for {
			buf, _ := packets.Get().(*[64 << 10]byte)
			n, err := from.Read(buf[:])
			if err != nil {
				return
			} else if silence.Load() {
				continue
			}
			count.Add(int64(n))
			wire <- packet{buf, n, time.Now().Add(delay)}
		}
	}()
	for p := range wire {
		time.Sleep(time.Until(p.due))
		if _, err := to.Write(p.buf[:p.size]); err != nil {
			_ = from.Close()
		}
		packets.Put(p.buf)
	}
	_ = to.Close()
}

// An SSHD is an SSH server on loopback, which lets one user in with one key.
type SSHD struct {
	*Link
	Key    string // the client's private key
	Config string // an ssh configuration in which the server is called "server"
}

// NewSSHD starts OpenSSH's server for each connection, as inetd would. config has more lines for sshd.
func NewSSHD(t testing.TB, roundTrip time.Duration, config ...string) *SSHD {
	t.Helper()
	Slow(t)
	NeedRoot(t)
	dir, sshd := Scratch(t), Need(t, "sshd")
	Need(t, "ssh")
	Check(t, os.MkdirAll("/run/sshd", 0o755)) // it insists on this empty folder
	Shell(t, dir, "for key in host client; do ssh-keygen -q -t ed25519 -N '' -f $key; done; echo \"server $(cat host.pub)\" >known")
	WriteFile(t, dir+"/sshd_config", fmt.Appendf(nil, "HostKey %[1]s/host\nAuthorizedKeysFile %[1]s/client.pub\nStrictModes no\n"+
		"AllowUsers root\nUsePAM no\nPasswordAuthentication no\nSubsystem sftp internal-sftp\nLogLevel QUIET\n%[2]s\n", dir, strings.Join(config, "\n")))
	s := &SSHD{Key: dir + "/client", Config: dir + "/ssh_config"}
	s.Link = NewLink(t, roundTrip, func() (net.Conn, error) {
		ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return nil, err
		}
		ours, theirs := os.NewFile(uintptr(ends[0]), ""), os.NewFile(uintptr(ends[1]), "")
		defer func() { _, _ = ours.Close(), theirs.Close() }()
		cmd := exec.Command(sshd, "-i", "-f", dir+"/sshd_config")
		cmd.Stdin, cmd.Stdout = theirs, theirs
		if err := cmd.Start(); err != nil {
			return nil, err
		}
		go func() { _ = cmd.Wait() }() // it ends with its connection
		return net.FileConn(ours)
	})
	s.writeConfig(t, "root", dir+"/known")
	return s
}

func (s *SSHD) writeConfig(t testing.TB, user, knownHosts string) {
	t.Helper()
	WriteFile(t, s.Config, fmt.Appendf(nil, "Host server\nHostName 127.0.0.1\nPort %d\nUser %s\nHostKeyAlias server\nIdentityFile %s\n"+
		"UserKnownHostsFile %s\nStrictHostKeyChecking yes\nBatchMode yes\nCiphers aes128-gcm@openssh.com,aes128-ctr\n", s.Port, user, s.Key, knownHosts))
}

// Flag returns the flag by which a mount reaches the server, as "server".
func (s *SSHD) Flag() string { return "--ssh-command=ssh -F " + s.Config }

// MountSSHFS mounts the folder served on dir until the test ends, with an sshfs that reconnects and caches nothing.
func (s *SSHD) MountSSHFS(t testing.TB, served, dir string) {
	t.Helper()
	Start(t, exec.Command(Need(t, "sshfs"), "-f", "-F", s.Config, "-o", "reconnect,dir_cache=no,attr_timeout=0,entry_timeout=0", "server:"+served, dir))
	t.Cleanup(func() { Unmount(t, dir) })
	Eventually(t, "sshfs is mounted", func() bool { return Mounted(t, dir) })
}
