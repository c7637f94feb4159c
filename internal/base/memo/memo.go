// Package memo lets the operators of one calibration, or of one saved model, share what is
// dear to compute, such as the modes of a mesh, through its context. Nothing outlives the call.
package memo

import (
	"context"
	"slices"
	"sync"
)

// A store keeps the last few results.
type store struct {
	mu      sync.Mutex
	entries []any // each operator has a type of its own
	modes   int   // the most that any has
}

type key struct{}

// With returns a context with an empty store.
func With(ctx context.Context) context.Context { return context.WithValue(ctx, key{}, new(store)) }

// Active reports whether a context has a store.
func Active(ctx context.Context) bool { return ctx.Value(key{}) != nil }

// Find returns the latest entry that suits.
func Find[T any](ctx context.Context, suits func(T) bool) (found T, ok bool) {
	s, active := ctx.Value(key{}).(*store)
	if !active {
		return found, false
	}
	s.mu.Lock()
	entries := slices.Clone(s.entries)
	s.mu.Unlock()
	for _, entry := range slices.Backward(entries) {
		if candidate, ok := entry.(T); ok && suits(candidate) {
			return candidate, true
		}
	}
	return found, false
}

// Keep adds an entry, if the context has a store.
func Keep[T any](ctx context.Context, entry T) {
	const most = 8 // a few ceilings, and a few resolutions of the sources
	if s, active := ctx.Value(key{}).(*store); active {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.entries = append(s.entries[max(len(s.entries)+1-most, 0):], entry)
	}
}

// Round returns how many modes to ask for, when k are needed. Once an operator has kept
// any, it is the same as before if that will do, and otherwise leaves room to grow.
func Round(ctx context.Context, k int) int {
	s, active := ctx.Value(key{}).(*store)
	if !active {
		return k
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.entries == nil:
		s.modes = k
	case k > s.modes:
		s.modes = k + k/4
	}
	return s.modes
}

type restoringKey struct{}

// Restore returns a context with an empty store, for loading a saved model.
func Restore(ctx context.Context) context.Context {
	return context.WithValue(With(ctx), restoringKey{}, true)
}

// Restoring reports whether a context is one. What was computed for the model must then be
// computed again, however long that takes.
func Restoring(ctx context.Context) bool { return ctx.Value(restoringKey{}) != nil }

// Keeps reports whether an operator has kept anything. What it returns may then depend, in
// its last digits, on what it was asked for before.
func Keeps(ctx context.Context) bool {
	s, active := ctx.Value(key{}).(*store)
	if !active {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.entries != nil
}
