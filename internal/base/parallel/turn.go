package parallel

import (
	"context"
	"sync"
	"sync/atomic"
)

// A caller's operator need not be safe for concurrent use. So the tasks of a calibration take
// turns at it, and the built-in operators give up their turn for the work that is all their own.

type (
	lockKey struct{}
	turnKey struct{}
)

type turn struct {
	lock *sync.Mutex
	held atomic.Bool
}

// WithTurns returns a context whose tasks take turns.
func WithTurns(ctx context.Context) context.Context {
	return context.WithValue(ctx, lockKey{}, new(sync.Mutex))
}

// TakeTurn waits for one, if the context has turns. It returns the context to use until end is called.
func TakeTurn(ctx context.Context) (during context.Context, end func()) {
	lock, _ := ctx.Value(lockKey{}).(*sync.Mutex)
	if lock == nil {
		return ctx, func() {}
	}
	lock.Lock()
	t := &turn{lock: lock}
	t.held.Store(true)
	// A fit that the operator makes for itself is part of this turn.
	during = context.WithValue(context.WithValue(ctx, lockKey{}, false), turnKey{}, t)
	return during, func() {
		if t.held.Swap(false) { // the context may outlive the turn
			lock.Unlock()
		}
	}
}

// StepAside lets other tasks have their turns until resume is called.
func StepAside(ctx context.Context) (resume func()) {
	t, _ := ctx.Value(turnKey{}).(*turn)
	if t == nil || !t.held.CompareAndSwap(true, false) {
		return func() {}
	}
	t.lock.Unlock()
	return func() {
		t.lock.Lock()
		t.held.Store(true)
	}
}
