package volume_test

import (
	"io/fs"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"

	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
	"github.com/cachefilesd-go/cachefilesd-go/volume"
)

func TestRootTrustsNothingThatAnotherUserCanWrite(t *testing.T) {
	tk.NeedRoot(t)
	for change, want := range map[string]string{
		"chown 65534 .": "refused", "chmod o+w .": "refused", "chgrp 65534 .; chmod g+w .": "refused", "chown 65534 cache": "refused",
		"chmod o+w graveyard": "refused", "chmod o+w cache/Ivol": "refused", "chown 65534 cache/Ivol/@4d": "refused",
		"chown 65534 cache/*/*/Df": "miss", "chmod o+w cache/*/*/Df": "miss",
		"chmod 1777 .": "hit", "chmod 775 .": "hit", "chmod -R go+rX .": "hit",
	} {
		t.Run(change, func(t *testing.T) {
			r, f := rig.New(t), rig.NewFile("f", 10)
			r.Misses(f)
			r.Stop()
			if tk.Shell(t, r.Config.Dir, change); want != "refused" {
				r.Start()
				tk.Equal(t, "it hits", r.Read(f) == 0, want == "hit")
				return
			}
			c, err := r.OpenCache()
			if err == nil {
				_, err = volume.Acquire(c, "vol", nil)
				tk.Check(t, c.Close())
			}
			tk.Is(t, err, fs.ErrPermission)
		})
	}
}

func TestRootGivesAUserNoFileThatWasPlanted(t *testing.T) {
	tk.NeedRoot(t)
	r := rig.New(t)
	r.Stop()
	secret := r.Config.Dir + "/../secret"
	tk.WriteFile(t, secret, []byte("secret"))
	tk.Shell(t, r.Config.Dir, "chown -R 65534 .; ln -f ../secret cachefilesd-go.usage")
	_, err := r.OpenCache()
	tk.Is(t, err, fs.ErrPermission)
	tk.Equal(t, "its owner and content", tk.Shell(t, r.Config.Dir, "stat -c %u ../secret; cat ../secret"), "0\nsecret")
}
