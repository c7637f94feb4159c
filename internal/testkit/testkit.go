// Package testkit holds what the tests of several packages share: seeded random numbers, reference solvers, and the
// switches between two suites. The quick suite runs by default. The studies, which run if $PESTR_STUDIES is set, add
// the slow tests and the full sizes.
package testkit

import (
	"flag"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"testing"
)

// Main runs a package's tests with a fixed seed for the property-testing library rapid, unless the command line gives
// another seed.
func Main(m *testing.M) {
	checks := strconv.Itoa(Size(25, 100))
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true", "rapid.checks": checks} {
		if f := flag.Lookup(name); f != nil {
			_ = f.Value.Set(value) // all are valid for their flags
		}
	}
	// Tests keep little and allocate much, so the default would collect every few MB.
	debug.SetGCPercent(400)
	os.Exit(m.Run())
}

// Draws sets how many cases rapid draws in one test: quick in the quick suite, and full in the studies.
func Draws(t testing.TB, quick, full int) {
	checks := flag.Lookup("rapid.checks").Value
	before := checks.String()
	t.Cleanup(func() { _ = checks.Set(before) })
	_ = checks.Set(strconv.Itoa(Size(quick, full))) // any number is valid
}

// Rand returns a seeded generator.
func Rand(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0x9e3779b97f4a7c15)) }

// Fill returns n values of next.
func Fill(n int, next func() float64) []float64 {
	v := make([]float64, n)
	for i := range v {
		v[i] = next()
	}
	return v
}

// Data returns the path of a real measurement under $PESTR_DATA, and skips the
// test if that is not set.
func Data(t testing.TB, elem ...string) string {
	t.Helper()
	dir := os.Getenv("PESTR_DATA")
	if dir == "" {
		t.Skip("PESTR_DATA is not set")
	}
	return filepath.Join(dir, filepath.Join(elem...))
}

// studying reports whether the studies are running.
func studying() bool { return os.Getenv("PESTR_STUDIES") != "" }

// Study skips a Monte Carlo study unless $PESTR_STUDIES is set.
func Study(t testing.TB) {
	t.Helper()
	if !studying() {
		t.Skip("PESTR_STUDIES is not set")
	}
}

// Size returns quick in the quick suite, and full in the studies. It sets how many random cases a test draws, or how
// large it makes one.
func Size(quick, full int) int {
	if studying() {
		return full
	}
	return quick
}

// Seeds is Size, for a loop over seeds.
func Seeds(quick, full int) uint64 { return uint64(Size(quick, full)) }

// Costly skips a test in the quick suite. It is for a test of a second or more that has no cheap case.
func Costly(t testing.TB) {
	t.Helper()
	Study(t)
}

// Quick reports whether this is the quick suite, which leaves a test's costly cases to the studies.
func Quick() bool { return !studying() }

// Few returns the named cases of a table in the quick suite, and all of them among the studies.
func Few[Case any](cases map[string]Case, names ...string) map[string]Case {
	few := map[string]Case{}
	for _, name := range names {
		c, known := cases[name]
		if !known {
			panic("testkit: no case is called " + name)
		}
		few[name] = c
	}
	if studying() {
		return cases
	}
	return few
}

// Must unwraps the result of a call that has no reason to fail.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
