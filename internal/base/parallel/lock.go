package parallel

import "context"

// Lock is a mutex whose waiters give up when their context ends. The nil Lock is always free.
type Lock chan struct{}

// NewLock returns a Lock that is not held.
func NewLock() Lock { return make(Lock, 1) }

// Acquire waits for the lock, or returns the error of the context.
func (l Lock) Acquire(ctx context.Context) error {
	if l == nil {
		return nil
	}
	select {
	case l <- struct{}{}:
		if err := ctx.Err(); err != nil { // select picks at random if both are ready
			l.Release()
			return err
		}
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Release frees the lock, which must be held.
func (l Lock) Release() {
	if l != nil {
		<-l
	}
}
