// Package parallel spreads numbered tasks over goroutines and combines their
// results in task order, so that no result depends on the number of workers.
package parallel

import (
	"context"
	"runtime"
	"sync"
)

// Pool says how to run tasks. The zero value uses every core.
type Pool struct {
	Workers  int                   // 0 means GOMAXPROCS
	Progress func(done, total int) // called after each task, one call at a time; may be nil
}

// Serial runs tasks on the calling goroutine.
var Serial = Pool{Workers: 1}

// Quiet returns the pool without its Progress, for work that is not a pass over the data.
func (p Pool) Quiet() Pool { return Pool{Workers: p.Workers} }

// Blocks returns how many blocks of the given size cover n items.
func Blocks(n, size int) int { return (n + size - 1) / size }

// Run calls work for tasks 0 to n−1, and after each calls merge, if it is not
// nil, one task at a time in ascending order. Each goroutine has its own scratch
// state, at first the zero S. Run returns the error of the first task that
// fails. A panic in a task resumes on the calling goroutine.
func Run[S any](ctx context.Context, p Pool, n int, work func(s *S, task int) error, merge func(s *S, task int)) error {
	workers := runtime.GOMAXPROCS(0)
	if p.Workers > 0 {
		workers = min(workers, p.Workers)
	}
	var (
		mu         sync.Mutex
		turn       = sync.NewCond(&mu)
		next, done int
		failure    error
		failedAt   = n
		repanic    func()
	)
	// finish records the end of a task, once it is that task's turn to merge.
	finish := func(s *S, task int, err error) {
		mu.Lock()
		defer mu.Unlock()
		defer turn.Broadcast()
		if err != nil && task < failedAt {
			failure, failedAt = err, task
		}
		for merge != nil && done < task && failedAt == n {
			turn.Wait()
		}
		if failedAt < n {
			return
		}
		if merge != nil {
			merge(s, task)
		}
		done++
		if p.Progress != nil {
			p.Progress(done, n)
		}
	}
	worker := func() {
		defer func() {
			if v := recover(); v != nil {
				mu.Lock()
				failedAt, repanic = -1, func() { panic(v) }
				mu.Unlock()
				turn.Broadcast()
			}
		}()
		var s S
		for {
			mu.Lock()
			task, stop := next, next >= n || failedAt < n
			next++
			mu.Unlock()
			if stop {
				return
			}
			err := ctx.Err()
			if err == nil {
				err = work(&s, task)
			}
			finish(&s, task, err)
		}
	}
	var wg sync.WaitGroup
	for range min(workers, n) - 1 {
		wg.Go(worker)
	}
	worker()
	wg.Wait()
	if repanic != nil {
		repanic()
	}
	return failure
}

// Each calls work for tasks 0 to n−1, which share no scratch state.
func Each(ctx context.Context, p Pool, n int, work func(task int) error) error {
	return Run(ctx, p, n, func(_ *struct{}, task int) error { return work(task) }, nil)
}
