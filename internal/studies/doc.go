// Package studies holds the slow tests of the whole library: Monte Carlo studies, which run if
// PESTR_STUDIES is set, fits to real measurements, which run if PESTR_DATA names their folder,
// and benchmarks.
package studies
