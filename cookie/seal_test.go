package cookie_test

import (
	"errors"
	"os"
	"strings"
	"sync"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"

	"github.com/cachefilesd-go/cachefilesd-go/cookie"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/rig"
)

func TestAnEditBesideOurOwnChangesIsNotSealedIn(t *testing.T) {
	const g = rig.Granule
	changes := map[string]func(*rig.Rig, *cookie.Cookie, *rig.File){
		"fill": func(r *rig.Rig, c *cookie.Cookie, f *rig.File) {
			reader := r.Open(c, f.Fetch)
			r.Check(reader, f, 20*g, 1)
			tk.Check(r.T, reader.Close())
		},
		"write": func(r *rig.Rig, c *cookie.Cookie, f *rig.File) {
			f.Write(make([]byte, g), 20*g)
			tk.Check(r.T, errors.Join(c.Write(make([]byte, g), 20*g), c.Update(f.Aux())))
		},
	}
	for name, change := range changes {
		for _, when := range []string{"before", "write", "utimes", "after", "twice"} { // write and utimes are calls within the change
			t.Run(name+"/"+when, func(t *testing.T) {
				r, f := rig.Faulty(t), rig.NewFile("f", 40*g)
				c := r.Acquire(f)
				reader := r.Open(c, f.Fetch)
				r.Check(reader, f, 3*g, 1)
				r.Check(reader, f, 10*g, 1)
				tk.Check(t, errors.Join(reader.Flush(t.Context()), r.Cache.Sync()))
				blob := r.OnlyBlob()
				editAt := func(off int64) {
					file, err := os.OpenFile(blob, os.O_WRONLY, 0)
					if err == nil {
						_, err = file.WriteAt([]byte("edited"), off)
					}
					if err := errors.Join(err, file.Close()); err != nil {
						t.Error(err)
					}
				}
				edit := sync.OnceFunc(func() { editAt(3 * g) })
				r.Inject(func(op, _ string) error {
					if op == when {
						edit()
					}
					return nil
				})
				if when == "before" {
					edit()
				}
				if change(r, c, f); when == "twice" {
					editAt(10 * g)
					r.Check(reader, f, 3*g, g)
				}
				edit()
				tk.Check(t, r.Cache.Sync())
				before := f.Fetched.Load()
				r.Check(reader, f, 3*g, g)
				tk.Equal(t, "it is fetched again", f.Fetched.Load() > before, true)
				r.Check(reader, f, 10*g, g)
				tk.Check(t, reader.Close())
				r.Restart()
				r.Read(f)
			})
		}
	}
}

func TestAnEditIsSeenWhileOurChangeIsUnderWay(t *testing.T) {
	const g = rig.Granule
	r, f := rig.Faulty(t), rig.NewFile("f", 40*g)
	reader := r.Open(r.Acquire(f), f.Fetch)
	r.Check(reader, f, 3*g, 1)
	tk.Check(t, errors.Join(reader.Flush(t.Context()), r.Cache.Sync()))
	writing, resume := make(chan struct{}), make(chan struct{})
	defer close(resume)
	hold := sync.OnceFunc(func() {
		close(writing)
		<-resume
	})
	r.Inject(func(op, _ string) error {
		if op == "write" {
			hold()
		}
		return nil
	})
	r.Check(reader, f, 20*g, 1)
	<-writing
	_, err := tk.Open(t, r.OnlyBlob(), os.O_WRONLY).WriteAt([]byte("edited"), 3*g) // and it stays open
	tk.Check(t, err)
	r.Check(reader, f, 3*g, g)
}

func TestAnEditOfALocalWriteIsNotHashedIn(t *testing.T) {
	r, f := rig.New(t), rig.NewFile("f", 4*rig.Granule)
	r.Misses(f)
	r.Restart()
	c := r.Acquire(f)
	f.Write([]byte("ours"), 5)
	tk.Check(t, errors.Join(c.Use(), c.PrepareWrite(), c.Write([]byte("ours"), 5), c.Update(f.Aux())))
	editor := tk.Open(t, r.OnlyBlob(), os.O_WRONLY)
	_, err := editor.WriteAt([]byte("edited"), 1000)
	tk.Check(t, errors.Join(err, editor.Close(), r.Cache.Sync(), c.Unuse(), c.Relinquish(false)))
	r.Restart()
	tk.Equal(t, "bytes fetched", r.Read(f), rig.Granule)
}

func TestAnEditorWhoCameBeforeTheWatchIsSeenAtItsClose(t *testing.T) {
	const g = rig.Granule
	for _, then := range []string{"a read", "a fill", "nothing"} {
		r, f := rig.Faulty(t), rig.NewFile("f", 40*g)
		reader := r.Open(r.Acquire(f), f.Fetch)
		r.Check(reader, f, 3*g, 1)
		tk.Check(t, errors.Join(reader.Flush(t.Context()), r.Cache.Sync()))
		editor := tk.Open(t, r.OnlyBlob(), os.O_WRONLY)
		stop := r.Inject(func(op, path string) (err error) {
			if op == "write" && strings.Contains(path, "/@") {
				_, err = editor.WriteAt([]byte("edited"), 3*g)
			}
			return err
		})
		r.Check(reader, f, 20*g, 1)
		tk.Check(t, errors.Join(reader.Flush(t.Context()), r.Cache.Sync(), editor.Close()))
		if stop(); then != "nothing" {
			r.Check(reader, f, map[string]int{"a read": 3 * g, "a fill": 30 * g}[then], 10)
		}
		tk.Check(t, reader.Close())
		r.Restart()
		r.Read(f)
	}
}
