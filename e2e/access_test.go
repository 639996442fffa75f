package e2e

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// users gives a script the shell functions alice and bob, which run a command
// as that user, and denied. Only bob is in the group 500.
const users = `alice() { setpriv --reuid=1001 --regid=1001 --clear-groups "$@"; }
	bob() { setpriv --reuid=1002 --regid=1002 --groups=500 "$@"; }
	denied() { out=$("$@" 2>&1) && { echo "allowed: $*"; exit 1; }; grep -q -e denied -e 'not permitted' <<<"$out"; }
	set -x
	`

func TestOnlyTheMountingUserGetsIn(t *testing.T) {
	tk.NeedRoot(t)
	src := tk.Scratch(t)
	put(t, src+"/f", 1)
	tk.Shell(t, "/", users+"denied alice cat "+tk.NewMount(t, src).Path("f"))
}

func TestAllowOther(t *testing.T) {
	tk.NeedRoot(t)
	tk.Need(t, "setfacl")
	for _, mode := range []string{"auto", "none"} {
		allowOther(t, mode)
	}
}

func allowOther(t *testing.T, mode string) {
	t.Helper()
	src := tk.ScratchWithXattrs(t)
	tk.Shell(t, src, `for f in root group acl public; do echo $f >$f; chmod 640 $f; done; chgrp 500 group; setfacl -m u:1001:r acl; chmod 644 public
		mkdir -m 1777 tmp; mkdir -m 2770 team; chgrp 500 team; mkdir -m 777 inherit; setfacl -d -m o::rw inherit
		echo x >tmp/suid; chmod 4666 tmp/suid; mkdir -m 700 private; echo secret >private/f`)
	m := tk.NewMount(t, src, "--allow-other", "--cache", mode)
	tk.Shell(t, m.Dir, users+`S=`+src+`
		for pass in miss hit; do
			denied alice cat root; denied alice cat group; denied bob cat acl; denied bob cat private/f; denied bob ls private
			bob cat group; alice cat acl; alice cat public; cat root private/f; sleep 0.1
		done
		chmod 600 $S/public; denied alice cat public
		setfacl -b $S/acl; denied alice cat acl

		alice sh -c 'umask 077; echo a >tmp/a; mkdir tmp/d; ln -s a tmp/l; mkfifo tmp/p; touch inherit/f'
		bob sh -c 'echo b >team/b'
		test "$(cd $S; stat -c '%u:%g:%a' tmp/[adlp] inherit/f team/b | xargs)" = \
			'1001:1001:600 1001:1001:700 1001:1001:777 1001:1001:600 1001:1001:666 1002:500:644'
		denied alice touch team/a; denied bob rm -f tmp/a; denied bob chmod 777 tmp/a; denied alice chown 0 tmp/a; denied bob mv tmp/a tmp/b
		bob sh -c 'echo y >>tmp/suid'; test $(stat -c %a $S/tmp/suid) = 666
		alice setfacl -m u:1002:r tmp/a; bob cat tmp/a`)
}

func TestSwappedFolderTakesNoWrite(t *testing.T) {
	tk.NeedRoot(t)
	src, outside := tk.Scratch(t), tk.Scratch(t)
	tk.Shell(t, src, "mkdir -m 777 d; touch d/f; chmod 777 "+outside+"; touch "+outside+"/f")
	m := tk.NewMount(t, src, "--allow-other", "--cache=always")
	tk.Shell(t, m.Path("d"), users+`stat f; mv `+src+`/d `+src+`/old; ln -s `+outside+` `+src+`/d
		alice touch new; echo x >f; chmod 0 f; mv f g`)
	tk.Equal(t, "the folder that was opened", tk.Shell(t, src, "stat -c '%n %a %u' old/*"), "old/g 0 0\nold/new 644 1001\n")
	tk.Equal(t, "outside", tk.Shell(t, outside, "stat -c '%n %a %s' *"), "f 644 0\n")
}

func TestWorkingDirectoryDoesNotPassToAClosedFolder(t *testing.T) {
	tk.NeedRoot(t)
	for _, via := range []backend{plainFolder, overSFTP} {
		store := tk.Scratch(t)
		tk.Shell(t, store, "mkdir -p p/a; echo public >p/a/old")
		m := via.mount(t, store, "--allow-other", "--attr-timeout=0")
		out := tk.Shell(t, m.Path("p/a"), users+`set +x; alice cat old >/dev/null
			(cd `+store+`; mv p p.old; mkdir -m 700 p; mkdir p/a; echo secret >p/a/s)
			alice cat s || alice ls || :; alice cat old || :`)
		if strings.Contains(out, "secret") || slices.Contains(strings.Fields(out), "s") || !via.weak && !strings.Contains(out, "public") {
			t.Errorf("%s: alice got:\n%s", via.name, out)
		}
	}
}

func TestCallersHaveTheirOwnCapabilitiesAndBlocks(t *testing.T) {
	disk := tk.NewLoop(t, "ext4", 40<<20, "-m", "50")
	tk.Shell(t, disk.Dir, "chmod 1777 .; echo x >closed; chown 1002 closed; chmod 600 closed")
	m := tk.NewMount(t, disk.Dir, "--allow-other")
	tk.Shell(t, "/", users+`for root in `+disk.Dir+` `+m.Dir+`; do
			cd $root; cat closed
			denied setpriv --bounding-set=-all --inh-caps=-all cat closed
			setpriv --reuid=1001 --inh-caps=+dac_read_search --ambient-caps=+dac_read_search cat closed
			denied alice unshare --map-root-user cat closed
			! alice dd if=/dev/zero of=fill bs=1M count=39; mib+=($(($(stat -c %s fill) >> 20))); : >fill
		done
		test ${mib[0]} -gt 4; test ${mib[1]} -ge $((mib[0] - 1)); test ${mib[1]} -le $((mib[0] + 1))`)
}

func TestANameThatIsGoneGivesNoRights(t *testing.T) {
	tk.NeedRoot(t)
	src := tk.Scratch(t)
	tk.Shell(t, src, "mkdir public; mkdir -m 700 private; echo old >public/f")
	m := tk.NewMount(t, src, "--allow-other", "--cache=always")
	out := tk.Shell(t, m.Dir, users+`set +x; alice cat public/f
		(cd `+src+`; mv public/f private; echo secret >private/f); cat private/f >/dev/null; alice cat public/f || :`)
	tk.Contains(t, out, "old", "No such file")
}

// Only a source whose server decides on rights makes us refuse a look-up.
func TestARefusedLookUpUnmountsNothing(t *testing.T) {
	tk.NeedRoot(t)
	src := tk.Scratch(t)
	tk.Shell(t, src, "mkdir -m 700 private; mkdir private/sub")
	m := tk.NewMount(t, tk.NewMount(t, src, "--allow-other").Dir, "--allow-other")
	tk.Check(t, unix.Mount("none", m.Path("private/sub"), "tmpfs", 0, ""))
	tk.Shell(t, m.Dir, users+"! alice stat private/sub || exit 1; denied alice stat private/other")
	tk.Equal(t, "still mounted", tk.Mounted(t, m.Path("private/sub")), true)
}

func TestRightsThatAnotherClientHasJustGiven(t *testing.T) {
	tk.NeedRoot(t)
	src := tk.Scratch(t)
	m := tk.NewMount(t, src, "--allow-other")
	tk.Shell(t, m.Dir, users+"denied alice touch f; chmod 777 "+src+"; alice touch f")
}
