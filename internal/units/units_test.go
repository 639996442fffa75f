package units_test

import (
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "10G": 10 << 30, "10GiB": 10 << 30, "10Gi": 10 << 30, " 10 gb ": 10e9, "1.5T": 3 << 39, ".5m": 1 << 19, "7 B": 7,
	} {
		got, err := units.ParseSize(text)
		tk.Check(t, err)
		tk.Equal(t, text, got, want)
	}
	for _, text := range []string{"", "G", "-1G", "1,5G", "0.5", "10 gigs", "9E", "1e3", "5ib"} {
		if got, err := units.ParseSize(text); err == nil {
			t.Errorf("%q was read as %d", text, got)
		}
	}
}

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "30": 30 * time.Second, "0.5": 500 * time.Millisecond, "30 S": 30 * time.Second, "1h": time.Hour,
		"1h 30min": 90 * time.Minute, "2d": 48 * time.Hour, "250ms": 250 * time.Millisecond,
	} {
		got, err := units.ParseDuration(text)
		tk.Check(t, err)
		tk.Equal(t, text, got, want)
	}
	for _, text := range []string{"", "-1", "soon", "inf", "1y", "999999d"} {
		if got, err := units.ParseDuration(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}
