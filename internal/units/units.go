// Package units reads sizes and durations as people type them.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

var sizePattern = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*([kmgtpe]?)(ib|i|b|)$`)

// ParseSize reads a size. As in coreutils, G and GiB are powers of 1024, and GB
// is a power of 1000.
func ParseSize(text string) (int64, error) {
	parts := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if parts != nil {
		unit := parts[2] + parts[3]
		if parts[2] != "" && parts[3] == "" {
			unit += "ib"
		}
		size, err := humanize.ParseBytes(parts[1] + unit)
		// A fraction of a byte would round to 0, which means "no limit".
		if whole := parts[2] != "" || !strings.Contains(parts[1], "."); err == nil && whole && size <= math.MaxInt64 {
			return int64(size), nil
		}
	}
	return 0, fmt.Errorf("%q is no size; write it as 500M, 10GiB or 1.5T", text)
}

// FormatSize writes a size in powers of 1024.
func FormatSize(size int64) string { return humanize.IBytes(uint64(max(size, 0))) }

// ParseDuration reads a duration that is not negative. A bare number is seconds.
func ParseDuration(text string) (time.Duration, error) {
	compact := strings.ToLower(strings.Join(strings.Fields(text), ""))
	scale := time.Duration(1)
	if days, ok := strings.CutSuffix(compact, "d"); ok && isNumber(days) {
		compact, scale = days+"h", 24
	} else if isNumber(compact) {
		compact += "s"
	}
	compact = strings.NewReplacer("min", "m", "sec", "s").Replace(compact)
	if d, err := time.ParseDuration(compact); err == nil && d >= 0 && d <= math.MaxInt64/scale {
		return d * scale, nil
	}
	return 0, fmt.Errorf("%q is no duration; write it as 30, 500ms, 30s or 1h", text)
}

func isNumber(text string) bool {
	_, err := strconv.ParseFloat(text, 64)
	return err == nil
}

// A Size is a flag that ParseSize reads.
type Size int64

// Set implements pflag.Value.
func (s *Size) Set(text string) error {
	size, err := ParseSize(text)
	*s = Size(size)
	return err
}

func (s *Size) String() string {
	if *s == 0 {
		return "0"
	}
	return FormatSize(int64(*s))
}

// Type implements pflag.Value.
func (*Size) Type() string { return "size" }

// A Duration is a flag that ParseDuration reads.
type Duration time.Duration

// Set implements pflag.Value.
func (d *Duration) Set(text string) error {
	value, err := ParseDuration(text)
	*d = Duration(value)
	return err
}

func (d *Duration) String() string {
	if *d == 0 {
		return "0"
	}
	return time.Duration(*d).String()
}

// Type implements pflag.Value.
func (*Duration) Type() string { return "duration" }
