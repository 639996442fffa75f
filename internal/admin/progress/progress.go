// Package progress shows how far a job has got: as a bar on a terminal, and as
// a plain line now and then elsewhere.
package progress

import (
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

const lineInterval = 5 * time.Second

// A Meter counts bytes towards a total. It is safe for concurrent use.
type Meter struct {
	label string
	total int64
	done  atomic.Int64
	start time.Time
	out   io.Writer
	bar   *mpb.Bar // nil unless stderr is a terminal
	stop  func()
}

// Start shows a meter on stderr.
func Start(label string, total int64) *Meter {
	m := &Meter{label: label, total: total, start: time.Now(), out: os.Stderr}
	if term.IsTerminal(int(os.Stderr.Fd())) {
		bars := mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(30))
		m.out, m.bar = bars, bars.AddBar(max(total, 1), mpb.BarRemoveOnComplete(),
			mpb.PrependDecorators(decor.Name(label)),
			mpb.AppendDecorators(decor.Any(func(decor.Statistics) string { return m.figures() })))
		m.stop = func() {
			m.bar.Abort(true)
			bars.Wait()
		}
		return m
	}
	quit, ended := make(chan struct{}), make(chan struct{})
	m.stop = func() {
		close(quit)
		<-ended
	}
	go func() {
		defer close(ended)
		for tick := time.Tick(lineInterval); ; {
			select {
			case <-tick:
				m.Println(label + ": " + m.figures())
			case <-quit:
				return
			}
		}
	}()
	return m
}

func (m *Meter) figures() string {
	done := min(m.done.Load(), m.total)
	rate := float64(done) / time.Since(m.start).Seconds()
	text := fmt.Sprintf("%s of %s, %s/s", units.FormatSize(done), units.FormatSize(m.total), units.FormatSize(int64(rate)))
	if done > 0 {
		text += fmt.Sprintf(", %v left", (time.Duration(float64(m.total-done)/rate) * time.Second).Round(time.Second))
	}
	return text
}

// Add counts bytes as done.
func (m *Meter) Add(bytes int64) {
	if done := m.done.Add(bytes); m.bar != nil {
		m.bar.SetCurrent(min(done, m.total-1)) // a full bar would end by itself, and take Println with it
	}
}

// Println prints a line above the meter.
func (m *Meter) Println(line string) { _, _ = fmt.Fprintln(m.out, line) }

// Stop takes the meter away.
func (m *Meter) Stop() { m.stop() }
