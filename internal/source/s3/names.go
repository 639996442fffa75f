package s3

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

// A step is what lies between two slashes of a key. Most are names as they are. The others, and
// a folder that an object of its name would hide, get a name that starts with escape.
const (
	escape = "％"
	// A step that is too long is shown as its first keptBytes, ellipsis and its hash.
	keptBytes, ellipsis = 200, "…"
)

var escaper = strings.NewReplacer("%", "%25", "/", "%2F", "\x00", "%00", ellipsis, url.PathEscape(ellipsis))

// nameOf returns the name of a step, which ends in a slash if it is a hidden folder.
func nameOf(step string) string {
	if _, _, escaped := stepOf(step); source.ValidName(step) && !escaped {
		return step
	}
	name := escape + escaper.Replace(step)
	for kept := keptBytes; len(name) > unix.NAME_MAX; kept /= 2 {
		name = fmt.Sprintf("%s%s%s%016x", escape, escaper.Replace(validStart(step[:min(kept, len(step))])), ellipsis, xxhash.Sum64String(step))
	}
	return name
}

// validStart returns as much of the start of text as is UTF-8, which a prefix must be.
func validStart(text string) string {
	for !utf8.ValidString(text) {
		text = text[:len(text)-1]
	}
	return text
}

// stepOf undoes nameOf. Of a step that was too long, it returns only the start.
func stepOf(name string) (step string, whole, escaped bool) {
	rest, escaped := strings.CutPrefix(name, escape)
	rest, _, shortened := strings.Cut(rest, ellipsis)
	step, err := url.PathUnescape(rest)
	if !escaped || err != nil || !shortened && nameOf(step) != name {
		return name, true, false
	}
	return step, !shortened, true
}

// keyOf returns the key of a path. It ends in a slash if the path can only be a folder.
func (b *Bucket) keyOf(ctx context.Context, path string) (key string, onlyFolder bool, _ error) {
	if key = b.prefix; path == "" || !strings.Contains(path, escape) {
		return key + path, path == "", nil
	}
	for name := range strings.SplitSeq(path, "/") {
		step, whole, _ := stepOf(name)
		if !whole {
			var err error
			if step, err = b.findLong(ctx, key, step, name); err != nil {
				return "", false, err
			}
		}
		step, onlyFolder = strings.CutSuffix(step, "/")
		key += step + "/"
	}
	if !onlyFolder {
		key = strings.TrimSuffix(key, "/")
	}
	return key, onlyFolder, nil
}

func (b *Bucket) findLong(ctx context.Context, folder, start, name string) (string, error) {
	if step, ok := b.longSteps.Get(name); ok {
		return step, nil
	}
	for p, err := range b.pages(ctx, folder+start, nil) {
		if err != nil {
			return "", err
		}
		for _, item := range p.items {
			whole := strings.TrimPrefix(item.key, folder)
			for _, step := range []string{whole, strings.TrimSuffix(whole, "/")} {
				if nameOf(step) == name {
					b.longSteps.Add(name, step)
					return step, nil
				}
			}
		}
	}
	return "", unix.ENOENT
}
