package history

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/readers"
	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/uring"
)

const (
	jobVariable = "HISTORY_JOB"
	stopFile    = "stop"

	roleReader = "reader"
	roleWriter = "writer"
	roleHolder = "holder" // keeps files open, and reads them while they change
	roleSeeder = "seeder" // makes the files of so many epochs, and ends

	opRead    = "open"
	opPut     = "put" // by a rename over the name
	opRewrite = "rewrite"
	opRemove  = "remove"
	opRename  = "rename"
	opLink    = "link"
	opSwap    = "swap" // of two folders
	// opRefused is an open that has met a folder under a new parent, while the kernel could
	// not get the locks to move it there; see docs/semantics.md.
	opRefused = "refused"
)

// A job is what one process does.
type job struct {
	Role, Root, Logs  string
	ID, Client, Opens int
	Seed              uint64
	Began             int64
	// Epochs, in a cluster, is how many the seeder has made. There each group has a folder of its own, and is read
	// before and after its changes, so that those meet delegations, and a holder that has missed one is caught.
	Epochs int
}

// An event is one operation on a group of names.
type event struct {
	Group, Kind  string
	Client       int
	Name, Other  int
	Version      uint64
	Missing      bool
	How, Fault   string
	Began, Ended int64
	Failed       int64 // when a call has, if any
}

func (e event) String() string {
	return fmt.Sprintf("%s, %d to %d µs: client %d: %s %d %d %s: version %x, missing %v %s",
		e.Group, e.Began/1000%1e7, e.Ended/1000%1e7, e.Client, e.Kind, e.Name, e.Other, e.How, e.Version, e.Missing, e.Fault)
}

func now() int64 {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &t) // never fails
	return t.Nano()
}

// ways returns those in which to read. A copy is a change too, for which a member that is cut off would stop reading.
func ways(inCluster bool) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(readers.All)), func(way string) bool { return inCluster && way == "copy_file_range" })
}

// The load moves on to new names after each epoch, because a mount treats a name with
// more care once it has seen it change, and the first change is the one to catch it out.
const (
	epoch     = 400 * time.Millisecond
	groupSize = 3
	// In a cluster, readers go this many epochs ahead of the writers, and behind.
	ahead, behind = 12, 6
)

// A kind of group says how its names are changed. Only an open promises to see another
// client's last change, so a name that is renamed has one writer.
type kind struct {
	name    string
	size    int
	clients []int
	changes []string
}

var kinds = []kind{
	{"replaced", 1, []int{0, 1, 2}, []string{opPut, opPut, opPut, opRemove}},
	{"rewritten", 1, []int{0, 1, 2}, []string{opRewrite}},
	{"rotated", 3, []int{0}, []string{opPut, opPut, opRename, opLink}},
	{"moved", 3, []int{1}, []string{opPut, opRename}},
	{"swapped", 2, []int{0}, []string{opPut, opSwap}},
	{"carried", 2, []int{0}, []string{opPut, opSwap}}, // its folders have different parents
}

// content returns a version, which says itself what it must be.
func content(version uint64) []byte {
	r := rand.New(rand.NewPCG(version, 0))
	size := []int{8 + r.IntN(9000), 8 + r.IntN(9000), 4096 * (1 + r.IntN(3)), 5000, 8 + r.IntN(400_000)}[r.IntN(5)]
	return append(binary.BigEndian.AppendUint64(nil, version), tk.Bytes(version, size-8)...)
}

func versionOf(data []byte) (version uint64, fault string) {
	if len(data) < 8 {
		return 0, fmt.Sprintf("%d bytes", len(data))
	}
	version = binary.BigEndian.Uint64(data)
	switch want := content(version); {
	case bytes.Equal(data, want):
	case bytes.HasPrefix(want, data):
		fault = fmt.Sprintf("cut short at %d of %d bytes", len(data), len(want))
	case bytes.HasPrefix(data, want):
		fault = fmt.Sprintf("padded to %d from %d bytes", len(data), len(want))
	default:
		fault = fmt.Sprintf("a mix of %d bytes, where the version has %d", len(data), len(want))
	}
	return version, fault
}

type worker struct {
	job
	random   *rand.Rand
	log      *json.Encoder
	ring     *uring.Ring
	versions uint64
}

func work(line string) (status int) {
	runtime.LockOSThread() // as most programs do all their calls on one thread
	w := new(worker)
	err := json.Unmarshal([]byte(line), &w.job)
	if err == nil {
		err = w.run()
	}
	if err != nil {
		fmt.Println(err)
		return 1
	}
	return 0
}

func (w *worker) run() (err error) {
	out, err := os.Create(fmt.Sprint(w.Logs, "/", w.ID))
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(out)
	w.random, w.log = rand.New(rand.NewPCG(w.Seed, uint64(w.ID))), json.NewEncoder(buffered)
	if w.ring, err = uring.New(); err != nil {
		return err
	}
	if w.Role == roleSeeder {
		return errors.Join(w.seed(), buffered.Flush(), out.Close())
	}
	for done := 0; err == nil && (w.Opens == 0 || done < w.Opens) && unix.Access(w.Logs+"/"+stopFile, unix.F_OK) != nil; done++ {
		k := kinds[w.random.IntN(len(kinds))]
		e := event{Group: fmt.Sprint(k.name, w.epoch()), Client: w.Client, Name: w.random.IntN(k.size)}
		e.Other = (e.Name + 1) % k.size
		switch {
		case w.Role == roleReader:
			err = w.record(k, e, unix.LOCK_SH, w.read)
		case w.Role == roleHolder:
			w.hold(w.path(k, e.Group, e.Name))
		case slices.Contains(k.clients, w.Client):
			e.Kind = k.changes[w.random.IntN(len(k.changes))]
			err = w.record(k, e, unix.LOCK_EX, w.change)
			time.Sleep(time.Duration(w.random.ExpFloat64() * float64(6*time.Millisecond)))
		}
	}
	return errors.Join(err, buffered.Flush(), out.Close())
}

// epoch picks the one to work on.
func (w *worker) epoch() int {
	at := int((now() - w.Began) / int64(epoch))
	if w.Epochs == 0 {
		return at
	} else if w.Role != roleWriter {
		time.Sleep(time.Millisecond) // which leaves etcd some of the machine
		at += w.random.IntN(behind+ahead+1) - behind
	}
	return min(max(at, 0), w.Epochs-1)
}

func (w *worker) seed() (err error) {
	for at := range w.Epochs {
		for _, k := range kinds {
			for name := range k.size {
				e := event{Group: fmt.Sprint(k.name, at), Kind: opPut, Name: name}
				path := w.path(k, e.Group, name)
				err = errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o755), timed(&e, func() error { return w.write(path, &e) }), w.log.Encode(e))
			}
		}
	}
	return err
}

func (w *worker) path(k kind, group string, name int) string {
	path := fmt.Sprint(w.Root, "/", group, "-", name)
	if w.Epochs > 0 {
		path = fmt.Sprint(w.Root, "/", group, "/", name)
	}
	switch k.name {
	case "swapped":
		return path + "/" + group
	case "carried":
		return path + "/in-" + group + "/" + group
	}
	return path
}

// record does e, and logs it. A rewrite is no single step, and promises nothing to a reader
// that overlaps it. So those keep apart by a lock that is not on the mount.
func (w *worker) record(k kind, e event, lock int, do func(kind, *event) error) error {
	if k.name == "rewritten" {
		turn, err := os.OpenFile(w.Logs+"/lock-"+e.Group, os.O_CREATE|os.O_RDONLY, 0o600)
		if err != nil {
			return err
		}
		defer turn.Close()
		if w.Epochs > 0 && lock == unix.LOCK_SH { // or else a writer that waits for a recall would stop all readers
			lock |= unix.LOCK_NB
		}
		for unix.Flock(int(turn.Fd()), lock) != nil { // a signal may have ended the wait
			if lock&unix.LOCK_NB != 0 {
				return nil
			}
		}
	}
	if err := do(k, &e); errors.Is(err, unix.ENOENT) && e.Kind != opPut && e.Kind != opRewrite && e.Version == 0 {
		e.Missing = true
	} else if errors.Is(err, unix.ESTALE) && k.name == "carried" {
		e.Kind = opRefused
	} else if err != nil {
		e.Fault, e.Failed = err.Error(), now()
	}
	return w.log.Encode(e)
}

// timed runs the one call of an event that takes effect.
func timed(e *event, call func() error) error {
	e.Began = now()
	defer func() { e.Ended = now() }()
	return call()
}

func (w *worker) read(k kind, e *event) error {
	all := ways(w.Epochs > 0)
	e.Kind, e.How = opRead, all[w.random.IntN(len(all))]
	path, flags := w.path(k, e.Group, e.Name), []int{unix.O_RDONLY, unix.O_RDONLY, unix.O_RDONLY, unix.O_RDWR}[w.random.IntN(4)]
	var fd int
	if err := timed(e, func() (err error) {
		if w.random.IntN(4) == 0 {
			fd, err = w.ring.Open(path, flags)
		} else {
			fd, err = unix.Open(path, flags|unix.O_CLOEXEC, 0)
		}
		return err
	}); err != nil {
		return err
	}
	if w.random.IntN(20) == 0 && k.name != "rewritten" { // the descriptor must stay with its file
		time.Sleep(30 * time.Millisecond)
	}
	data, err := readers.All[e.How](fd, w.Root+"/scratch")
	if err = errors.Join(err, unix.Close(fd)); err != nil {
		return fmt.Errorf("reading: %s", err.Error())
	}
	e.Version, e.Fault = versionOf(data)
	return nil
}

func (w *worker) hold(path string) {
	f, err := os.Open(path)
	if err != nil {
		return
	}
	defer f.Close()
	for range 1 + w.random.IntN(8) { // whatever these give, they race with the opens of others
		_, _ = f.Stat()
		_, _ = f.ReadAt(make([]byte, 20_000), w.random.Int64N(10_000))
		time.Sleep(3 * time.Millisecond)
	}
}

// write gives path a new version. Half of them are dated long ago, so that a source with
// whole seconds caches them too.
func (w *worker) write(path string, e *event) error {
	w.versions++
	e.Version = w.versions<<8 | uint64(w.ID)
	data := content(e.Version)
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|[]int{0, os.O_TRUNC}[w.random.IntN(2)], 0o644)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Truncate(int64(len(data))), f.Close()); err == nil && w.random.IntN(2) == 0 {
		then := time.Unix(1e9+int64(e.Version), 0)
		err = os.Chtimes(path, then, then)
	}
	return err
}

func (w *worker) change(k kind, e *event) error {
	path, other, next := w.path(k, e.Group, e.Name), w.path(k, e.Group, e.Other), fmt.Sprint(w.Root, "/scratch/next-", w.ID)
	if slices.Contains(k.changes, opSwap) {
		return w.changeFolder(e, filepath.Dir(path), filepath.Dir(other))
	}
	switch e.Kind {
	case opRewrite:
		return timed(e, func() error { return w.write(path, e) })
	case opRemove:
		return timed(e, func() error { return unix.Unlink(path) })
	case opRename:
		return timed(e, func() error { return unix.Rename(path, other) })
	case opLink:
		defer os.Remove(next) // it stays if the two names were one file
		return timed(e, func() error {
			if err := unix.Link(path, next); err != nil {
				return err
			}
			return unix.Rename(next, other)
		})
	}
	if err := w.write(next, e); err != nil {
		return err
	}
	return timed(e, func() error { return unix.Rename(next, path) })
}

// changeFolder changes no folder's content, since even on a local disk a walk is no single step.
func (w *worker) changeFolder(e *event, folder, other string) error {
	if unix.Access(folder, unix.F_OK) != nil || unix.Access(other, unix.F_OK) != nil {
		e.Kind = opPut
	}
	if e.Kind == opPut {
		other = fmt.Sprint(w.Root, "/scratch/folder-", w.ID, "-", w.versions)
		if err := errors.Join(os.MkdirAll(filepath.Dir(folder), 0o755), os.Mkdir(other, 0o755), w.write(other+"/"+e.Group, e)); err != nil {
			return err
		}
	}
	flags := uint(unix.RENAME_EXCHANGE)
	if unix.Access(folder, unix.F_OK) != nil {
		flags = 0
	}
	return timed(e, func() error { return unix.Renameat2(unix.AT_FDCWD, other, unix.AT_FDCWD, folder, flags) })
}
