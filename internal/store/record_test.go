package store

import (
	"encoding/binary"
	"maps"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func FuzzHeader(f *testing.F) {
	f.Add(header{size: 5, zeroPoint: 3, aux: "aux"}.encode())
	f.Add(header{dirty: true}.encode())
	f.Fuzz(func(t *testing.T, raw []byte) {
		if h, err := decodeHeader(raw); err == nil {
			tk.SameBytes(t, "header", h.encode(), raw)
		}
		if s, rest, err := decodeStub(raw); err == nil {
			tk.SameBytes(t, "stub", append(s.encode(), rest...), raw)
		}
	})
}

func sampleRecord() []byte {
	var table granules
	for i, state := range map[int64]status{0: good, 1: good, 2: unchecked, 700: good} {
		table.set(i, granule{uint64(i) + 1, state})
	}
	return draftRecord("key", &table)
}

// FuzzRecord supplies the checksum, or the fuzzer would never get past it.
func FuzzRecord(f *testing.F) {
	f.Add(sampleRecord(), int64(701*Granule))
	f.Add(sampleRecord(), int64(1<<63-1))
	f.Fuzz(func(t *testing.T, body []byte, size int64) {
		h := header{size: max(size, 0)}
		rec, err := decodeRecord(binary.BigEndian.AppendUint64(body, checksum(body, h, 7)), h, 7)
		if err != nil {
			return
		}
		for i := range rec.granules.all() {
			if start, end := span(i, h.size); start < 0 || end <= start || end > h.size {
				t.Fatalf("granule %d lies outside %d bytes", i, h.size)
			}
		}
		again, err := decodeRecord(finishRecord(draftRecord(rec.key, &rec.granules), rec.seal, h, 7), h, 7)
		tk.Check(t, err)
		tk.Equal(t, "same granules", maps.Equal(maps.Collect(rec.granules.all()), maps.Collect(again.granules.all())), true)
	})
}

func TestRecordIsTiedToAllThatItVouchesFor(t *testing.T) {
	h := header{size: 701 * Granule, aux: "v1"}
	raw := finishRecord(sampleRecord(), seal{1, 2}, h, 7)
	_, err := decodeRecord(raw, h, 7)
	tk.Check(t, err)
	_, err = decodeRecord(raw, h, 8)
	tk.Is(t, err, errDamaged)
	_, err = decodeRecord(raw, header{size: h.size, aux: "v2"}, 7)
	tk.Is(t, err, errDamaged)
	for i := range raw {
		raw[i] ^= 1
		_, err = decodeRecord(raw, h, 7)
		tk.Is(t, err, errDamaged)
		raw[i] ^= 1
	}
}
