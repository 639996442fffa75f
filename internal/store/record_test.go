package store

import (
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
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

func TestChangesAndCountsFollowTheTable(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var table, replayed granules
	h := header{size: 300*Granule + 5}
	for range 300 {
		for range random.IntN(40) {
			if state := status(random.IntN(3)); state == absent {
				table.set(random.Int64N(301), granule{})
			} else {
				table.set(random.Int64N(301), granule{random.Uint64(), state})
			}
			if random.IntN(200) == 0 {
				table.distrust()
				table.unsaved.distrusted = true
			}
		}
		tk.Equal(t, "well formed", replayed.apply(draftChanges(&table)), true)
		table.unsaved = changeSet{}
		tk.Equal(t, "same granules", maps.Equal(maps.Collect(table.all()), maps.Collect(replayed.all())), true)
		h.zeroPoint = min(random.Int64N(h.size*2), h.size)
		var held int64
		for i := range granulesIn(h.size) {
			if start, end := span(i, h.size); table.get(i).status != absent || start >= h.zeroPoint {
				held += end - start
			}
		}
		tk.Equal(t, "bytes held", table.held(h), held)
	}
}

func TestACompanionIsWrittenAnewOnlyOnceItHasDoubled(t *testing.T) {
	var table granules
	var c companion
	var written int
	for i := range int64(40_000) {
		table.set(i*7919%20_000*2, granule{uint64(i) + 1, good}) // no two side by side, and each twice
		if changes := draftChanges(&table); c.takes(len(changes), &table) {
			c, written = c.extended(changes), written+len(changes)
		} else {
			c = new(companion).extended(draftRecord("key", &table))
			written += int(c.length)
		}
		table.unsaved = changeSet{}
	}
	if changes := 40_000 * 21; written > 3*changes || c.length > maxCompanion(40_000*Granule) {
		t.Fatalf("%d bytes of changes have taken %d, and left %d", changes, written, c.length)
	}
}

func TestACompanionCountsWithOrWithoutItsIndex(t *testing.T) {
	h := header{size: 701 * Granule, aux: "v1"}
	record, gone := finishRecord(sampleRecord(), seal{1, 2}, h, 7), []byte{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2, runGone}
	longer, xattr := slices.Concat(record, gone), new(companion).extended(record).extended(gone).encode(h, 7)
	decode := func(content, xattr []byte) int64 {
		st, rest, _ := decodeStub(xattr)
		rec, _, _ := decodeCompanion(content, h, st, rest)
		return rec.granules.stored()
	}
	tk.Equal(t, "with changes", decode(longer, xattr), 2)
	tk.Equal(t, "with more that was not committed", decode(slices.Concat(longer, []byte("torn")), xattr), 2)
	tk.Equal(t, "written anew", decode(record, xattr), 4)
	tk.Equal(t, "of version 1", decode(record, stub{recordAlone, 7}.encode()), 4)
	for _, b := range [][]byte{longer, xattr} {
		for i := range b {
			b[i] ^= 1
			tk.Equal(t, "with a bit flipped", decode(longer, xattr), 0)
			b[i] ^= 1
		}
	}
}
