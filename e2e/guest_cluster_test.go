//go:build guest

package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// TestGuestCluster follows the recipe, but for two of its three machines.
func TestGuestCluster(t *testing.T) {
	install(t)
	alone := strings.NewReplacer("sudo apt install etcd-server", "me=etcd1", ",etcd2=https://etcd2:2380,etcd3=https://etcd3:2380", "")
	tk.Shell(t, tk.Scratch(t), strings.Replace(recipe(t, "recipes.md", "A cluster", 0), "node1", "$HOSTNAME", 1)+`
		echo 127.0.0.1 etcd1 etcd2 etcd3 $HOSTNAME >>/etc/hosts; mkdir -p /etc/pki; cp etcd1/etcd* $HOSTNAME/peer* /etc/pki
		`+alone.Replace(recipe(t, "recipes.md", "A cluster", 1)))
	t.Cleanup(func() { tk.Run(t, "systemctl", "stop", "etcd") })
	options := strings.Join(strings.Fields(recipe(t, "recipes.md", "A cluster", 2)+recipe(t, "recipes.md", "A cluster", 3)+recipe(t, "recipes.md", "A cluster", 4)), ",")
	options = strings.Replace(options, ",etcd2:2379,etcd3:2379", ",etcd1:2379", 1)

	nfs, smb, nfsLink, smbLink := exported(t, "nfs"), shared(t), linkTo(t, 2049), linkTo(t, 445)
	for name, c := range map[string]struct {
		holder, writer string
		link           *tk.Link
	}{
		"nfs": {nfsClient(t, nfs, fmt.Sprint("vers=3,proto=tcp,port=", nfsLink.Port)), nfsClient(t, nfs, "vers=4.2"), nfsLink},
		"smb": {smbClient(t, smb, fmt.Sprint("port=", smbLink.Port)), smbClient(t, smb, "vers=3"), smbLink},
	} {
		t.Run(name, func(t *testing.T) {
			options := strings.Replace(options, "=home", "="+name, 1)
			tk.Shell(t, c.writer, "mkdir -p a/d; echo old >a/d/f; touch -d yesterday a/d/f")
			tk.WriteFile(t, "/etc/fstab", []byte(c.holder+" /held fuse.cachefilesd-go allow_other,_netdev,"+options+" 0 0\n"))
			tk.Shell(t, "/", "systemctl daemon-reload; systemctl start held.mount")
			defer tk.Run(t, "systemctl", "stop", "held.mount")
			writer := tk.NewMount(t, c.writer, "-o", strings.Replace(options, ":7070", ":7071", 1))
			look := func() string { return asAlice(t, "cat /held/a/d/f; ls /held/a/d; test ! -e /held/a/d/missing") }
			for _, change := range [][2]string{
				{"echo new 1<>a/d/f", "new\nf\n"},
				{"mkdir -p b/d; echo other >b/d/f; touch b/d/g; mv a was; mv b a", "other\nf\ng\n"},
			} {
				tk.Eventually(t, "a look takes no request", func() bool {
					before := c.link.Down.Load()
					look()
					return c.link.Down.Load() == before
				})
				tk.Shell(t, writer.Dir, change[0])
				tk.Equal(t, "after "+change[0], look(), change[1])
			}
			tk.Equal(t, "any were recalled", writer.Cluster().Recalls > 0, true)

			round := 0
			tk.Eventually(t, "the two have fetched a file once", func() bool { // on a slow machine, a peer may be given up on
				round++
				name, before := fmt.Sprint("set", round, "/f"), writer.Traffic()
				data := put(t, c.writer+"/"+name, 6<<20)
				time.Sleep(time.Second) // the server's clock ticks slowly, and SMB moves the times at the close
				tk.SameBytes(t, name, tk.ReadFile(t, "/held/"+name), []byte(data))
				writer.Reads(name, data)
				after := writer.Traffic()
				return after.FromSource-before.FromSource == after.ToPeers-before.ToPeers && after.FromPeers > before.FromPeers && after.ToPeers > before.ToPeers
			})
		})
	}
}
