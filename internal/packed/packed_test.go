package packed

import (
	"math"
	"testing"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func TestValuesComeBackAsTheyWere(t *testing.T) {
	var w Writer
	numbers, now := []int64{0, 1, -1, 127, 128, math.MinInt64, math.MaxInt64}, time.Now()
	w.Int(numbers...)
	w.Uint(math.MaxUint64)
	w.Text("")
	w.Text("a\x00\xff")
	w.Flags(false, true)
	w.Time(time.Time{})
	w.Time(now)
	r := Reader(w)
	for _, n := range numbers {
		tk.Equal(t, "number", r.Int(), n)
	}
	tk.Equal(t, "the largest", r.Uint(), math.MaxUint64)
	tk.Equal(t, "texts", [2]string{r.Text(), r.Text()}, [2]string{"", "a\x00\xff"})
	flags := [2]bool{true, false}
	r.Flags(&flags[0], &flags[1])
	tk.Equal(t, "flags", flags, [2]bool{false, true})
	tk.Equal(t, "no time", r.Time(), time.Time{})
	tk.Equal(t, "now is back", r.Time().Sub(now).Abs() <= 1, true)
	tk.Equal(t, "the rest", r, "")
}
