// Package workload makes the orders of reads by which culling policies are judged.
package workload

import (
	"math/rand/v2"
	"slices"
)

// A Workload reads objects of one size, which it knows by their numbers.
type Workload struct {
	Name string
	// WarmUp comes first, and its hits do not count.
	WarmUp, Reads []int
	// Least is the hit ratio that the default policy must reach.
	Least float64
}

func run(first, count int) []int {
	reads := make([]int, count)
	for i := range reads {
		reads[i] = first + i
	}
	return reads
}

// All returns the workloads for a cache whose cap is the size of so many objects.
func All(room int) []Workload {
	random := rand.New(rand.NewPCG(1, 2))
	shuffled := func(reads []int, passes int) (all []int) {
		for range passes {
			random.Shuffle(len(reads), func(i, j int) { reads[i], reads[j] = reads[j], reads[i] })
			all = append(all, reads...)
		}
		return all
	}
	over, triple := run(0, room*6/5), run(0, 3*room)
	hot, next := run(0, room*7/10), run(10*room, room*7/10)
	zipf, skewed := rand.NewZipf(random, 1.01, float64(room)/20, uint64(10*room)), make([]int, 8*room)
	for i := range skewed {
		skewed[i] = int(zipf.Uint64())
	}
	sliding := make([]int, 8*room)
	for i := range sliding {
		sliding[i] = i/4 + random.IntN(room/2)
	}
	return []Workload{
		{"loop, 1.2 times the cap", slices.Repeat(over, 2), slices.Repeat(over, 2), 0.8 / 1.2},
		{"loop, 3 times the cap", slices.Repeat(triple, 2), slices.Repeat(triple, 1), 0.8 / 3},
		{"shuffled epochs, 1.2 times the cap", shuffled(over, 2), shuffled(over, 2), 0.8 / 1.2},
		{"shuffled epochs, 3 times the cap", shuffled(triple, 2), shuffled(triple, 1), 0.8 / 3},
		{"hot set, after a cold pass of 3 times the cap", slices.Concat(hot, hot, run(room, 3*room)), hot, 0.99},
		{"third pass over a new set that fits", slices.Concat(hot, hot, hot, next, next), next, 0.97},
		{"that set, after a cold pass", slices.Concat(hot, hot, next, next, next, run(room, 3*room)), next, 0.75},
		{"Zipf, 10 times the cap", skewed[:4*room], skewed[4*room:], 0.43},
		{"sliding window of half the cap", sliding[:4*room], sliding[4*room:], 0.7},
	}
}
