package nametree

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

func thread(id uint32) Walker { return Walker{Thread: id, Arrived: time.Now()} }

func unknownPID() Walker { return thread(0) }

func (r *rig) admits(n *node, w Walker, want bool) {
	r.t.Helper()
	tk.Equal(r.t, fmt.Sprint("whether thread ", w.Thread, " is admitted"), r.Admits(n, w), want)
}

func TestEachThreadIsTurnedAwayOnce(t *testing.T) {
	bubble(t, func(r *rig) {
		old := r.see("f", 2, aSecond)
		r.admits(old, thread(1), true)
		r.see("f", 3, aSecond)
		r.admits(old, thread(1), false)
		r.PrepareRetry(old, thread(1), true)
		tk.Equal(t, "names expired by then", fmt.Sprint(r.expired), "[f]")
		r.admits(old, thread(1), true)
		r.admits(old, thread(2), false)
		contested, writes := r.Contested("f")
		tk.Equal(t, "contested, for writing", [2]bool{contested, writes}, [2]bool{true, true})

		late := thread(2)
		time.Sleep(contestTime)
		r.admits(old, late, false) // however long it has waited here
		r.admits(old, thread(2), true)
		contested, _ = r.Contested("f")
		tk.Equal(t, "contested in the end", contested, false)
	})
}

func TestAnUnknownPIDIsMadeToWait(t *testing.T) {
	bubble(t, func(r *rig) {
		old := r.see("f", 2, aSecond)
		r.see("f", 3, aSecond)
		first, second := unknownPID(), unknownPID()
		r.PrepareRetry(old, first, false)
		tk.Equal(t, "its wait", time.Since(first.Arrived), unknownPIDLateness)
		r.admits(old, second, false)
		r.admits(old, unknownPID(), true)
	})
}

func TestNobodyIsAdmittedWhileTheKernelHasTheName(t *testing.T) {
	bubble(t, func(r *rig) {
		old := r.see("f", 2, Grant{Lease: time.Hour})
		r.locked.Lock()
		r.see("f", 3, aSecond)
		time.Sleep(2 * lateness)
		r.admits(old, thread(1), false)
		r.admits(old, unknownPID(), false)
		r.locked.Unlock()
	})
}

func TestANameWithoutALeaseMisleadsNobody(t *testing.T) {
	bubble(t, func(r *rig) {
		proven, long := r.see("proven", 2, Grant{Proven: time.Now()}), r.see("long", 3, aSecond)
		r.see("proven", 4, aSecond)
		r.admits(proven, thread(1), true)
		time.Sleep(time.Second + kernelTick + lateness)
		r.see("long", 5, aSecond)
		r.admits(long, thread(1), true)
	})
}

func TestAStaleFolderNameMisleadsAboutAllInIt(t *testing.T) {
	bubble(t, func(r *rig) {
		r.see("d/", 2, aSecond)
		r.see("d/e/", 3, aSecond)
		f, missing := r.see("d/e/f", 4, aSecond), r.link("d/e/missing")
		known := r.link("d/e/f")
		r.see("moved/", 2, aSecond)
		r.admits(f, thread(1), false)
		falsePaths := func(l link) string { return fmt.Sprint(r.StalePaths(l, thread(1))) }

		r.PrepareLookupRetry(known, thread(1)) // the kernel may swallow that one
		tk.Equal(t, "false paths", falsePaths(known), "[d/e/f]")
		r.PrepareLookupRetry(known, thread(1))
		tk.Equal(t, "false paths after the second answer", falsePaths(known), "[]")
		r.PrepareLookupRetry(missing, thread(2))
		r.admits(f, thread(2), true)
	})
}

func TestAProofClearsOnlyALeaseThatHasEnded(t *testing.T) {
	for _, ended := range []bool{false, true} {
		bubble(t, func(r *rig) {
			r.see("f", 2, aSecond)
			next := r.see("next", 3, aSecond)
			r.see("f", 4, aSecond) // now it is contested
			r.locked.Lock()
			r.Rename(r.link("next"), r.link("f"), false, r.next())
			if ended {
				r.locked.Unlock()
			} else {
				defer r.locked.Unlock()
			}
			r.expectRetryLocked(thread(2), false)
			tk.Equal(t, "whether the lease has ended", r.EndLease(r.link("f"), thread(2)), ended)
			time.Sleep(time.Millisecond)
			tk.Equal(t, "whether it is leased", r.LeasedAt(r.link("f"), time.Now()), !ended)
			r.see("f", 3, Grant{Lookup: true, Proven: time.Now()})
			r.see("f", 5, aSecond)
			r.admits(next, thread(1), ended)
		})
	}
}

func TestANoticeIsRepeatedIfItMayHaveOvertakenTheLease(t *testing.T) {
	bubble(t, func(r *rig) {
		r.see("f", 2, Grant{Lookup: true, Lease: time.Second})
		r.see("f", 3, aSecond)
		time.Sleep(unknownPIDLateness)
		synctest.Wait()
		tk.Equal(t, "names expired", fmt.Sprint(r.expired), "[f f]")
	})
}

func TestPrepareAdmitAllowsForTheOtherNames(t *testing.T) {
	bubble(t, func(r *rig) {
		f := r.see("old", 2, aSecond)
		r.see("new", 2, Grant{Lookup: true, Proven: time.Now()})
		r.expectRetryLocked(thread(1), false)
		r.PrepareAdmit(r.link("new"), f, thread(1))
		r.Lose(r.link("old"), f, r.next())
		r.admits(f, thread(1), true)
		r.admits(f, thread(2), false)
	})
}

func TestOnlyASecondWalkWaitsForALease(t *testing.T) {
	bubble(t, func(r *rig) {
		old := r.see("f", 2, aSecond)
		r.see("f", 3, aSecond)
		r.PrepareRetry(old, thread(1), false)
		r.locked.Lock() // as it is while a rename looks its target up
		defer r.locked.Unlock()
		waits := func(w Walker) time.Duration {
			start := time.Now()
			r.EndLease(r.link("f"), w)
			return time.Since(start)
		}
		tk.Equal(t, "a first walk", waits(thread(2)), 0)
		r.Served(thread(1))
		tk.Equal(t, "the walk after a second", waits(thread(1)), 0)
	})
}

func TestASecondWalkContestsAllPastASymlink(t *testing.T) {
	bubble(t, func(r *rig) {
		r.PrepareRetry(r.see("f", 2, aSecond), thread(1), true)
		for _, w := range []Walker{thread(1), thread(2)} {
			for _, name := range []string{"before", "link", "after"} {
				name := fmt.Sprint(name, w.Thread)
				r.Passed(w, name, name[0] == 'l')
				contested, writes := r.Contested(name)
				tk.Equal(t, name+" is contested", contested && writes, name == "link1" || name == "after1")
			}
		}
	})
}

func TestASecondWalkIsNotBlamedForTheWayToAnotherName(t *testing.T) {
	for _, id := range []uint32{1, 0} {
		bubble(t, func(r *rig) {
			r.see("d/", 2, aSecond)
			r.see("d/other", 3, Grant{Proven: time.Now()})
			old := r.see("f", 4, aSecond)
			r.see("f", 3, Grant{Proven: time.Now()})
			r.PrepareRetry(old, thread(id), false)
			r.see("moved/", 2, aSecond)

			f := r.see("f", 3, Grant{Proven: time.Now()})
			r.PrepareAdmit(r.link("f"), f, thread(id))
			r.admits(f, thread(id), true)
			r.admits(f, thread(2), false)
		})
	}
}

func TestASecondWalkIsStillBlamedForItsOwnWay(t *testing.T) {
	bubble(t, func(r *rig) {
		r.see("d/", 2, aSecond)
		f := r.see("d/f", 3, Grant{Proven: time.Now()})
		r.see("other", 3, Grant{Proven: time.Now()})
		r.PrepareRetry(r.see("unrelated", 4, aSecond), thread(1), false)
		r.PrepareAdmit(r.link("d/f"), f, thread(1))
		r.see("moved/", 2, aSecond)
		r.admits(f, thread(1), false)
	})
}

func TestASlowLookupDoesNotCarryAnUnknownPIDPastAStaleName(t *testing.T) {
	bubble(t, func(r *rig) {
		r.see("d/", 2, aSecond)
		f, l := r.see("d/f", 3, aSecond), r.link("d/f")
		r.see("d/", 4, aSecond)
		synctest.Wait()
		lookup := unknownPID()
		time.Sleep(2 * unknownPIDLateness)
		r.LookedUp(l, lookup)
		r.admits(f, unknownPID(), false)
		r.PrepareRetry(f, unknownPID(), false)
		r.admits(f, unknownPID(), true)
	})
}

func TestAnUnknownPIDGetsAMovedFolderOnlyOnceItsOldLeaseIsOver(t *testing.T) {
	bubble(t, func(r *rig) {
		d := r.see("old/", 2, aSecond)
		r.locked.Lock() // by the look-up itself
		defer r.locked.Unlock()
		lookup := unknownPID()
		r.see("new/", 2, Grant{Proven: time.Now()})
		r.PrepareAdmit(r.link("new/"), d, lookup)
		r.admits(d, Walker{Arrived: lookup.Arrived.Add(aSecond.Lease)}, false)
		r.admits(d, unknownPID(), true)
	})
}
