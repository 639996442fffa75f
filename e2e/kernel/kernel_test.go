//go:build kernel

// Package kernel runs the daemon on the real /dev/cachefiles, in Debian's kernel
// under QEMU. "make test-kernel" fetches that kernel and runs it.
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

func TestDaemonCullsTheKernelsCache(t *testing.T) {
	tree := os.Getenv("KERNEL_TREE")
	if tree == "" {
		tk.Lacking(t, "KERNEL_TREE, an unpacked Debian kernel")
	}
	dir := tk.Scratch(t)
	for i := range 41 { // 82 MiB, for a cache of 48
		tk.WriteFile(t, fmt.Sprint(dir, "/share/", i), tk.Bytes(1, 2<<20))
	}
	tk.Check(t, os.MkdirAll(dir+"/guest/bin", 0o755))
	tk.Run(t, "install", "init", dir+"/guest")
	tk.Run(t, "install", tk.Need(t, "busybox"), tk.StaticBinary(t), dir+"/guest/bin")
	tk.Need(t, "cpio")
	tk.Run(t, "mkfs.ext4", "-q", "-b", "4096", dir+"/disk", "48M")
	out := tk.Shell(t, dir, `
		(cd `+tree+` && cp -r --parents lib/modules/*/kernel/{fs/{9p,cachefiles,fscache,netfs,ext4,jbd2,mbcache.ko},net/9p,lib/crc16.ko} \
			lib/modules/*/kernel/{drivers/{virtio,block/virtio_blk.ko},crypto/crc32c_generic.ko} "$OLDPWD/guest")
		(cd guest && find . | cpio --quiet -o -H newc) >initrd
		timeout 300 `+tk.Need(t, "qemu-system-x86_64")+` -accel tcg -nic none -m 512 -nographic -no-reboot \
			-kernel `+tree+`/boot/vmlinuz-* -initrd initrd -append 'console=ttyS0 quiet panic=-1' \
			-drive file=disk,format=raw,if=virtio -virtfs local,path=share,mount_tag=share,security_model=none,readonly=on </dev/null`)
	t.Log(out)
	tk.Contains(t, out, "backend=kernel", "ignoring secctx")
	results := map[string]int{}
	for _, match := range regexp.MustCompile(`RESULT (\w+) (\d+)`).FindAllStringSubmatch(out, -1) {
		results[match[1]], _ = strconv.Atoi(match[2])
	}
	for name, bounds := range map[string][2]int{
		"free": {40, 70}, "blobs": {2, 15}, "stored": {1, 1 << 30}, "idle_calls": {0, 9}, "capped_kib": {2048, 12288}, "exit": {0, 0},
	} {
		if got, ok := results[name]; !ok || got < bounds[0] || got > bounds[1] {
			t.Errorf("%s: got %d (%v), want %d to %d", name, got, ok, bounds[0], bounds[1])
		}
	}
	if file, ok := results["wrong"]; ok {
		t.Errorf("file %d read wrong", file)
	}
}
