//go:build kernel

package kernel

import (
	"os"
	"strings"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// TestGuest runs the tests of package e2e that have the tag "guest", in a Debian with systemd.
func TestGuest(t *testing.T) {
	image, tree := os.Getenv("GUEST_IMAGE"), os.Getenv("KERNEL_TREE")
	if image == "" || tree == "" {
		tk.Lacking(t, "GUEST_IMAGE and KERNEL_TREE, which 'make test-kernel' makes")
	}
	parts := map[string]string{"servers": "^TestGuest(Conformance|NFS|SMB|Cluster)", "systemd": "^TestGuest(Package|Recipes|Automount|Offline)"}
	if only := os.Getenv("GUEST_RUN"); only != "" {
		parts = map[string]string{"chosen": only}
	}
	files := tk.Scratch(t)
	tk.Shell(t, "../..", `CGO_ENABLED=0 go test -c -trimpath -tags guest -o `+files+`/e2e/test ./e2e; cp -r docs `+files+`
		make package ARCHES=amd64 DIST=`+files+`/dist; rm `+files+`/dist/*.{rpm,tar.gz}`)
	tk.Run(t, "install", tk.StaticBinary(t), files)
	for name, pattern := range parts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := tk.Scratch(t)
			tk.Run(t, "mkfs.ext4", "-q", "-d", files, dir+"/files", "256M")
			tk.WriteFile(t, dir+"/guest/pattern", []byte(pattern))
			tk.Run(t, "install", "-D", tk.Need(t, "busybox"), dir+"/guest/bin/busybox")
			tk.Run(t, "install", "guest-init", dir+"/guest/init")
			tk.Shell(t, dir, `(cd `+tree+` && cp -r --parents lib/modules/*/kernel/{fs/{ext4,jbd2,mbcache.ko},lib/crc16.ko} \
					lib/modules/*/kernel/{drivers/{virtio,block/virtio_blk.ko},crypto/crc32c_generic.ko} "$OLDPWD/guest")
				(cd guest && find . | `+tk.Need(t, "cpio")+` --quiet -o -H newc) >initrd
				timeout 900 `+tk.Need(t, "qemu-system-x86_64")+` -accel tcg -cpu max -nic none -m 1536 -display none -monitor none -no-reboot \
					-kernel `+tree+`/boot/vmlinuz-* -initrd initrd -append 'console=ttyS0 loglevel=4 panic=-1 mitigations=off cryptomgr.notests' \
					-drive file=`+image+`,format=raw,if=virtio,snapshot=on -drive file=files,format=raw,if=virtio \
					-serial file:console -serial file:output </dev/null || true`)
			output := strings.ReplaceAll(string(tk.ReadFile(t, dir+"/output")), "\r", "")
			if t.Log(output); !strings.HasSuffix(output, "\nPASS\n") || strings.Contains(output, "no tests to run") {
				t.Errorf("it has failed; the console has:\n%s", tk.Shell(t, dir, "tail -n 20 console"))
			}
		})
	}
}
