// Package indices makes and applies lists of indices.
package indices

import (
	"math"
	"slices"
)

// Range returns 0, 1, …, n−1.
func Range(n int) []int {
	r := make([]int, n)
	for i := range r {
		r[i] = i
	}
	return r
}

// Where returns the indices below n that keep accepts, ascending.
func Where(n int, keep func(i int) bool) []int {
	var kept []int
	for i := range n {
		if keep(i) {
			kept = append(kept, i)
		}
	}
	return kept
}

// Gather returns the elements of v at the given indices.
func Gather[T any](v []T, indices []int) []T {
	g := make([]T, len(indices))
	for i, j := range indices {
		g[i] = v[j]
	}
	return g
}

// Leading reports whether the indices are 0, 1, 2, … in that order.
func Leading(indices []int) bool {
	for i, j := range indices {
		if i != j {
			return false
		}
	}
	return true
}

// Differences counts the indices that are in only one of two ascending lists.
func Differences(a, b []int) int {
	shared := 0
	for _, i := range a {
		if _, found := slices.BinarySearch(b, i); found {
			shared++
		}
	}
	return len(a) + len(b) - 2*shared
}

// Golden returns term i of a low-discrepancy sequence of indices below n: n times the fractional part of (i+1)·φ, for
// the golden ratio φ. The first terms are evenly spread, however many are taken.
func Golden(i, n int) int {
	_, fraction := math.Modf(float64(i+1) * math.Phi)
	return int(fraction * float64(n))
}
