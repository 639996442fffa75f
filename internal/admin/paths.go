package admin

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/text/encoding/unicode"
)

// RelativeToRoot rewrites an absolute path, or a name in the working directory,
// that lies in root.
func RelativeToRoot(root, object string) string {
	if object == "" || object == "." || object == ".." || strings.Contains(object, "/") && !filepath.IsAbs(object) {
		return object
	}
	folder, name := filepath.Split(object)
	var err error
	if folder == "" {
		folder, err = os.Getwd()
	}
	root, rootErr := filepath.Abs(root)
	root, linkErr := filepath.EvalSymlinks(root)
	folder, folderErr := filepath.EvalSymlinks(folder)
	inside, relErr := filepath.Rel(root, filepath.Join(folder, name))
	if errors.Join(err, rootErr, linkErr, folderErr, relErr) != nil || !filepath.IsLocal(inside) {
		return object
	}
	return inside
}

// ReadList reads paths that end with NULs if there is any, and else with line ends. It
// drops the blanks around a line, unless there is a file with those in its name.
func ReadList(r io.Reader) ([]string, error) {
	raw, err := io.ReadAll(r)
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(raw, []byte("\xff\xfe")) || bytes.HasPrefix(raw, []byte("\xfe\xff")) {
		if raw, err = unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM).NewDecoder().Bytes(raw); err != nil {
			return nil, err
		}
	}
	text := strings.TrimPrefix(string(raw), "\ufeff")
	if strings.Contains(text, "\x00") {
		return strings.FieldsFunc(text, func(r rune) bool { return r == 0 }), nil
	}
	var paths []string
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		if trimmed := strings.TrimSpace(line); trimmed == line {
			paths = append(paths, line)
		} else if _, err := os.Lstat(line); err == nil {
			paths = append(paths, line)
		} else if trimmed != "" {
			paths = append(paths, trimmed)
		}
	}
	return paths, nil
}
