//go:build kernel

// Package kernel tests on the real /dev/cachefiles and the real NFS client and server, in
// Debian's kernel under QEMU. "make test-kernel" fetches that kernel and runs it.
package kernel

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestMain(m *testing.M) { tk.Main(m) }

// boot runs script in a guest that has the modules and a 48 MiB /cache. dir has the files
// that the arguments for QEMU name. It returns the output and the results in that.
func boot(t *testing.T, dir, script, modules, qemu string) (out string, results map[string]string) {
	t.Helper()
	tree := os.Getenv("KERNEL_TREE")
	if tree == "" {
		tk.Lacking(t, "KERNEL_TREE, an unpacked Debian kernel")
	}
	tk.Check(t, os.MkdirAll(dir+"/guest/bin", 0o755))
	tk.Run(t, "install", "init", dir+"/guest")
	tk.Run(t, "install", script, dir+"/guest/script")
	tk.Run(t, "install", tk.Need(t, "busybox"), tk.StaticBinary(t), dir+"/guest/bin")
	tk.Need(t, "cpio")
	tk.Run(t, "mkfs.ext4", "-q", "-b", "4096", dir+"/disk", "48M")
	out = tk.Shell(t, dir, `
		(cd `+tree+` && cp -r --parents lib/modules/*/kernel/{fs/{fscache,netfs,ext4,jbd2,mbcache.ko},lib/crc16.ko,`+modules+`} \
			lib/modules/*/kernel/{drivers/{virtio,block/virtio_blk.ko},crypto/crc32c_generic.ko} "$OLDPWD/guest")
		(cd guest && find . | cpio --quiet -o -H newc) >initrd
		timeout 300 `+tk.Need(t, "qemu-system-x86_64")+` -accel tcg -nic none -m 512 -nographic -no-reboot \
			-kernel `+tree+`/boot/vmlinuz-* -initrd initrd -append 'console=ttyS0 quiet panic=-1' \
			-drive file=disk,format=raw,if=virtio `+qemu+` </dev/null`)
	t.Log(out)
	results = map[string]string{}
	for _, match := range regexp.MustCompile(`RESULT (\S+) ([^\r\n]*)`).FindAllStringSubmatch(out, -1) {
		results[match[1]] = match[2]
	}
	return out, results
}

func TestDaemonCullsTheKernelsCache(t *testing.T) {
	t.Parallel()
	dir := tk.Scratch(t)
	for i := range 41 { // 82 MiB
		tk.WriteFile(t, fmt.Sprint(dir, "/share/", i), tk.Bytes(1, 2<<20))
	}
	out, results := boot(t, dir, "cachefiles.sh", "fs/9p,fs/cachefiles,net/9p", "-virtfs local,path=share,mount_tag=share,security_model=none,readonly=on")
	tk.Contains(t, out, "backend=kernel", "ignoring secctx")
	for name, bounds := range map[string][2]int{
		"free": {40, 70}, "blobs": {2, 15}, "stored": {1, 1 << 30}, "idle_calls": {0, 9}, "capped_kib": {2048, 12288}, "exit": {0, 0},
	} {
		if got, err := strconv.Atoi(results[name]); err != nil || got < bounds[0] || got > bounds[1] {
			t.Errorf("%s: got %q, want %d to %d", name, results[name], bounds[0], bounds[1])
		}
	}
	if file, ok := results["wrong"]; ok {
		t.Errorf("file %s read wrong", file)
	}
}

func TestMountOverNFS(t *testing.T) {
	t.Parallel()
	tk.NeedRoot(t)
	dir := tk.ScratchWithXattrs(t)
	// The NFS 4 client shows no ACL, so the modes alone would give the opposite answers.
	tk.Shell(t, dir, `mkdir -p export/acl/closed; chmod 777 export; cd export/acl; for f in deny grant closed/f; do echo secret >$f; done
		chmod 600 grant; `+tk.Need(t, "setfacl")+` -m u:1002:r grant; setfacl -m u:1002:- deny closed
		cd ../..; mkfs.ext4 -q -d export export.img 64M`)
	_, results := boot(t, dir, "nfs.sh", "fs/nfs,fs/nfsd,fs/nfs_common,fs/lockd,fs/fuse,net/sunrpc,net/dns_resolver", "-drive file=export.img,format=raw,if=virtio")
	const denied = "Permission denied"
	for _, mode := range []string{"auto", "always"} {
		for name, want := range map[string]string{
			"deny": denied, "closed/f": denied, "grant": "secret", "anew": "new", "new_bytes": "0",
		} {
			tk.Equal(t, mode+": "+name, results[mode+"/"+name], want)
		}
	}
	tk.Equal(t, "old bytes read through a held descriptor", results["auto/old_bytes"], "4194304")
	tk.Equal(t, "whether the server reused the number of a file that was not held", results["always/reused"], "yes")
}
