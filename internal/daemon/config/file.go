package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/viper"
	encoding "golang.org/x/text/encoding/unicode"
)

// Size limits, in bytes.
const (
	maxFile = 1 << 20
	maxLine = 4095 // the device's
)

// A file is a configuration file. It is also viper's codec for the stock format.
type file struct {
	path  string
	lines []string
}

func readFile(path string) (*viper.Viper, *file, error) {
	f := &file{path: path}
	if path == "" {
		f.path = DefaultFile
	}
	text, err := readText(f.path)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	if err != nil && (path != "" || !errors.Is(err, fs.ErrNotExist)) {
		return nil, nil, fmt.Errorf("%s: %w", f.path, err)
	}
	f.lines = strings.Split(text, "\n")

	// Viper knows a fixed list of types. It has no codec for this one, which we take.
	const stockType = "properties"
	codecs := viper.NewCodecRegistry()
	if err := codecs.RegisterCodec(stockType, f); err != nil {
		return nil, nil, err
	}
	v := viper.NewWithOptions(viper.WithCodecRegistry(codecs))
	v.SetConfigType(stockType)
	if ext := strings.ToLower(filepath.Ext(f.path)); ext == ".yaml" || ext == ".yml" || ext == ".toml" {
		v.SetConfigType(ext[1:])
		if text, err = f.asUTF8(); err != nil {
			return nil, nil, err
		}
	}
	if err := v.ReadConfig(strings.NewReader(text)); err != nil {
		return nil, nil, f.locate(errors.Unwrap(err))
	}
	for _, name := range slices.Sorted(slices.Values(v.AllKeys())) {
		name, _, _ = strings.Cut(name, ".")
		if err := checkName(name); err != nil {
			return nil, nil, fmt.Errorf("%s: %w", f.where(name), err)
		}
		if v.Get(name) == nil {
			return nil, nil, fmt.Errorf("%s: %s: it needs a value", f.where(name), name)
		}
	}
	return v, f, nil
}

// asUTF8 returns the text without those comments that are in a legacy code page,
// which YAML and TOML would refuse.
func (f *file) asUTF8() (string, error) {
	for i, line := range f.lines {
		if !utf8.ValidString(line) {
			if f.lines[i] = comment.ReplaceAllString(line, "$1"); !utf8.ValidString(f.lines[i]) {
				return "", fmt.Errorf("%s:%d: the line is not UTF-8; save the file as that", f.path, i+1)
			}
		}
	}
	return strings.Join(f.lines, "\n"), nil
}

func checkName(name string) error {
	var known []string
	for _, k := range keys() {
		known = append(known, k.name)
	}
	switch {
	case name == "bind":
		return errors.New("bind is the daemon's to send; remove the line")
	case !slices.Contains(known, name):
		return fmt.Errorf("no setting %q; there are %s", name, strings.Join(known, ", "))
	}
	return nil
}

// readText returns a file's text as UTF-8 with Unix line ends, however it was saved.
func readText(path string) (string, error) {
	in, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = in.Close() }()
	raw, err := io.ReadAll(io.LimitReader(in, maxFile+1))
	if err != nil {
		return "", err
	} else if len(raw) > maxFile {
		return "", errors.New("it is larger than 1 MiB, so it is no configuration file")
	}
	// Without a byte-order mark, UTF-16 shows in its first character, which is ASCII.
	little := bytes.HasPrefix(raw, []byte("\xff\xfe")) || len(raw) > 1 && raw[0] != 0 && raw[1] == 0
	big := bytes.HasPrefix(raw, []byte("\xfe\xff")) || len(raw) > 1 && raw[0] == 0 && raw[1] != 0
	if little || big {
		if raw, err = encoding.UTF16(encoding.Endianness(little), encoding.UseBOM).NewDecoder().Bytes(raw); err != nil {
			return "", err
		}
	}
	text := strings.TrimRight(strings.TrimPrefix(string(raw), "\ufeff"), "\x1a")
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), nil
}

// A lineError is a mistake in one line of the stock format.
type lineError struct {
	line int
	error
}

var yamlLine = regexp.MustCompile(`line (\d+): (.*)`)

// locate puts the file and the line in front of a parser's error.
func (f *file) locate(err error) error {
	if e, ok := errors.AsType[lineError](err); ok {
		return fmt.Errorf("%s:%d: %w", f.path, e.line, e.error)
	}
	if e, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := e.Position()
		return fmt.Errorf("%s:%d: %w", f.path, line, err)
	}
	if match := yamlLine.FindStringSubmatch(err.Error()); match != nil {
		return fmt.Errorf("%s:%s: %s", f.path, match[1], match[2])
	}
	return fmt.Errorf("%s: %w", f.path, err)
}

// where returns the file and the last line that sets name, in any of the formats.
func (f *file) where(name string) string {
	sets := regexp.MustCompile(`(?i)^[\s\p{Z}]*["'\[]?` + regexp.QuoteMeta(name) + `\b`)
	for i, line := range slices.Backward(f.lines) {
		if sets.MatchString(line) {
			return fmt.Sprintf("%s:%d", f.path, i+1)
		}
	}
	return f.path
}

// A comment starts a line or follows a blank or a percentage; a path may hold a #.
var comment = regexp.MustCompile(`(^|[\s\p{Z}]|\d%)#.*`)

// Decode implements viper.Codec.
func (f *file) Decode(_ []byte, settings map[string]any) error {
	for i, line := range f.lines {
		switch {
		case len(line) > maxLine:
			return lineError{i + 1, fmt.Errorf("the line is longer than %d bytes", maxLine)}
		case strings.Contains(line, "\x00"):
			return lineError{i + 1, errors.New("the line holds a NUL; save the file as UTF-8")}
		}
		if line = strings.TrimSpace(comment.ReplaceAllString(line, "$1")); line == "" {
			continue
		}
		name, value := line, ""
		if at := strings.IndexFunc(line, unicode.IsSpace); at >= 0 {
			name, value = line[:at], strings.TrimSpace(line[at:])
		}
		if len(value) > 1 && value[0] == '"' && strings.HasSuffix(value, `"`) {
			value = value[1 : len(value)-1]
		}
		name = strings.ToLower(name)
		if err := f.checkLine(name, value, settings); err != nil {
			return lineError{i + 1, err}
		}
		settings[name] = value
	}
	return nil
}

// checkLine finds a mistake even in a line that a later one, or a flag, overrides.
func (f *file) checkLine(name, value string, settings map[string]any) error {
	if err := checkName(name); err != nil {
		return err
	}
	if _, again := settings[name]; again && (name == "dir" || name == "tag") {
		return fmt.Errorf("%s is set twice; a daemon keeps one cache", name)
	}
	for _, k := range keys() {
		if k.name == name {
			if err := k.set(new(Config), value); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	return nil
}

// Encode implements viper.Codec. Nothing writes the file through viper.
func (*file) Encode(map[string]any) ([]byte, error) { return nil, errors.ErrUnsupported }
