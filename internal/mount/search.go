package mount

import (
	"slices"
	"strings"
	"time"
)

// find returns the file that we know at path, or nil.
func (t *tree) find(path string) *file {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.root
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		if f = f.children[name]; f == nil {
			break
		}
	}
	return f
}

// subtree returns top, unless that is nil, and all that we know under it.
func (t *tree) subtree(top *file) (files []*file) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if top != nil {
		files = append(files, top)
	}
	for i := 0; i < len(files); i++ {
		for _, child := range files[i].children {
			files = append(files, child)
		}
	}
	return files
}

// enterKnown is enter for a folder that we know, and returns nil for all else.
func (t *tree) enterKnown(dir *file, name string) *file {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := dir.children[name]
	if f == nil || !f.isFolder || f.moving {
		return nil
	}
	f.routes++
	return f
}

// trusted returns the file that has the name l, if the kernel will still trust
// that name in a moment.
func (t *tree) trusted(l link) *file {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := l.dir.children[l.name]
	if f == nil || time.Until(f.links[slices.IndexFunc(f.links, l.is)].expires) < 3*kernelSlack {
		return nil
	}
	return f
}
