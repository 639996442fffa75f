package cachedir

import (
	"errors"
	"regexp"
	"testing"
)

func FuzzFormatFile(f *testing.F) {
	f.Add("cachefilesd-go format 1\n")
	f.Add("cachefilesd-go format 3\n")
	known := regexp.MustCompile(`^cachefilesd-go format \+?0*[12](\n|$)`)
	f.Fuzz(func(t *testing.T, content string) {
		if _, err := parseFormat(content); (err == nil) != known.MatchString(content) || err != nil && !errors.Is(err, ErrFormat) {
			t.Fatalf("%q gave %v", content, err)
		}
	})
}
