// Package store saves a model of package fitted, or an accumulator of package stream, and restores it under its
// equation. The page docs/storage.md describes the format.
//
// The types of format.go and forced.go are the payload of a file, codec.go encodes them, and envelope.go adds a header
// and a checksum.
//
// An equation holds functions, so it cannot be saved. The caller supplies it again on loading, and its modes and its
// responses to sources are computed anew. A file holds a signature instead: values of the equation, which the caller's
// must reproduce. A mismatch is evolve.ErrOtherEquation. A file can pass its checksum and still be wrong, so loading
// also checks every size and index, and a fault there is errInconsistent.
package store
