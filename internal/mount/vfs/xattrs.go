package vfs

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// These bound the memory of answers to about 25 MiB.
const maxXattrAnswers, maxXattrSize = 50_000, 256

// xattrs remember the source's answers for as long as attributes last, and only while those stay the same.
type xattrs struct {
	mu      sync.Mutex
	answers *simplelru.LRU[xattrQuestion, xattrAnswer]
}

type xattrQuestion struct {
	node uint64
	name string // "" for the list
}

type xattrAnswer struct {
	value []byte
	err   error
	ctime source.Time
	stamp uint64
	at    time.Time
}

func newXattrs() *xattrs {
	answers, _ := simplelru.NewLRU[xattrQuestion, xattrAnswer](maxXattrAnswers, nil) // fails only for no size
	return &xattrs{answers: answers}
}

// askXattr returns what is remembered of name, or else what ask gets. The result must not be changed.
func (n *Node) askXattr(ctx context.Context, name string, ask func(source.Object) ([]byte, error)) ([]byte, error) {
	fs, q := n.fs, xattrQuestion{n.ID(), name}
	// Where rights rest on the answer, or the answer on rights, the source is asked.
	d, always := n.delegation(), fs.Guard == Guard{}
	keeps := always || (fs.trusting() || d != nil) && (!fs.Guard.Source || strings.HasPrefix(name, "system.posix_acl_"))
	fs.xattrs.mu.Lock()
	a, known := fs.xattrs.answers.Get(q)
	fs.xattrs.mu.Unlock()
	ctime := n.file.Attr().Ctime
	if known && a.ctime == ctime &&
		(a.stamp > fs.lastChange.Load() && (always || fs.trusting()) && fs.lasts(time.Since(a.at), n.timeouts().Attr) || fs.cover(d, time.Since(a.at)) > 0) {
		return a.value, a.err
	}
	a = xattrAnswer{ctime: ctime, stamp: fs.files.Stamp(), at: time.Now()}
	a.err = n.onFile(ctx, false, func(o source.Object) (err error) {
		a.value, err = ask(o)
		return err
	})
	if keeps && len(a.value) <= maxXattrSize && (a.err == nil || errors.Is(a.err, unix.ENODATA) || errors.Is(a.err, unix.EOPNOTSUPP)) {
		a.value = bytes.Clone(a.value) // without the room around it
		fs.xattrs.mu.Lock()
		defer fs.xattrs.mu.Unlock()
		fs.xattrs.answers.Add(q, a)
	}
	return a.value, a.err
}

// Getxattr is getxattr(2).
func (n *Node) Getxattr(ctx context.Context, name string) ([]byte, error) {
	return n.askXattr(ctx, name, func(o source.Object) ([]byte, error) { return o.Getxattr(ctx, name) })
}

// Listxattr is listxattr(2).
func (n *Node) Listxattr(ctx context.Context) ([]string, error) {
	list, err := n.askXattr(ctx, "", func(o source.Object) ([]byte, error) {
		names, err := o.Listxattr(ctx)
		return []byte(strings.Join(names, "\x00")), err
	})
	return strings.FieldsFunc(string(list), func(r rune) bool { return r == 0 }), err
}
