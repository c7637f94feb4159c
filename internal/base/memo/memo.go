// Package memo is a small cache that travels in a context. It lets the operators of one calibration, or of one saved
// model, share what is costly to compute, such as the modes of a mesh. Nothing outlives the call that made the
// context.
package memo

import (
	"context"
	"slices"
	"sync"
)

// A store is the cache. It keeps the last few results.
type store struct {
	mu           sync.Mutex
	entries      []any // oldest first; each kind of operator stores a type of its own
	modes        int   // the last result of Round
	earlierModes int   // the answer of Round before that
}

// key is the context key of the store.
type key struct{}

// With returns a context with an empty store.
func With(ctx context.Context) context.Context { return context.WithValue(ctx, key{}, new(store)) }

// Active reports whether a context has a store.
func Active(ctx context.Context) bool { return ctx.Value(key{}) != nil }

// Find returns the latest entry of type T that matches accepts.
func Find[T any](ctx context.Context, matches func(T) bool) (found T, ok bool) {
	s, active := ctx.Value(key{}).(*store)
	if !active {
		return found, false
	}
	s.mu.Lock()
	entries := slices.Clone(s.entries)
	s.mu.Unlock()
	for _, entry := range slices.Backward(entries) {
		if candidate, ok := entry.(T); ok && matches(candidate) {
			return candidate, true
		}
	}
	return found, false
}

// Keep adds an entry, if the context has a store. The oldest entry is dropped if the store is full.
func Keep[T any](ctx context.Context, entry T) {
	const most = 8 // entries: enough for a few numbers of modes, and a few resolutions of the sources
	if s, active := ctx.Value(key{}).(*store); active {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.entries = append(s.entries[max(len(s.entries)+1-most, 0):], entry)
	}
}

// Round returns how many modes to ask an operator for, when k are needed. While the store is empty, that is k. After
// that it repeats its last answer if that is enough, so that the cached modes serve, and otherwise returns k and a
// quarter more, to leave room to grow.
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
		s.modes, s.earlierModes = k+k/4, s.modes
	}
	return s.modes
}

// restoringKey is the context key that marks a context from Restore.
type restoringKey struct{}

// Restore returns a context with an empty store, for loading a saved model.
func Restore(ctx context.Context) context.Context {
	return context.WithValue(With(ctx), restoringKey{}, true)
}

// Restoring reports whether a context came from Restore. An operator must then compute again what it computed for the
// saved model, however long that takes.
func Restoring(ctx context.Context) bool { return ctx.Value(restoringKey{}) != nil }

// HasEntries reports whether the context's store has an entry. An operator's results may then depend, in their last
// digits, on what it was asked for before.
func HasEntries(ctx context.Context) bool {
	s, active := ctx.Value(key{}).(*store)
	if !active {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.entries != nil
}

// Refused tells the store that the operator refused the count that Round gave, so that Round does not repeat it.
func Refused(ctx context.Context) {
	if s, active := ctx.Value(key{}).(*store); active {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.modes = s.earlierModes
	}
}
