// Package parallel spreads numbered tasks over goroutines and combines their
// results in task order, so that no result depends on the number of workers.
package parallel

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
)

// Pool says how to run tasks. The zero value uses every core.
type Pool struct {
	Workers  int                   // 0 means GOMAXPROCS
	Progress func(done, total int) // called after each task, one call at a time; may be nil
}

// Serial runs tasks on the calling goroutine.
var Serial = Pool{Workers: 1}

// Size returns how many goroutines the pool may use.
func (p Pool) Size() int {
	if p.Workers > 0 {
		return min(runtime.GOMAXPROCS(0), p.Workers)
	}
	return runtime.GOMAXPROCS(0)
}

// Shared returns the pool for runs that may overlap, whose Progress is still called
// one call at a time.
func (p Pool) Shared() Pool {
	if p.Progress == nil {
		return p
	}
	var mu sync.Mutex
	return Pool{Workers: p.Workers, Progress: func(done, total int) {
		mu.Lock()
		defer mu.Unlock()
		p.Progress(done, total)
	}}
}

// Quiet returns the pool without its Progress, for work that is not a pass over the data.
func (p Pool) Quiet() Pool { return Pool{Workers: p.Workers} }

// Blocks returns how many blocks of the given size cover n items.
func Blocks(n, size int) int { return (n + size - 1) / size }

// Run calls work for tasks 0 to n−1, and after each calls merge, if it is not
// nil, one task at a time in ascending order. Each goroutine has its own scratch
// state, at first the zero S. Run returns the error of the first task that
// fails. A panic in a task reaches the caller, with its stack.
func Run[S any](ctx context.Context, p Pool, n int, work func(s *S, task int) error, merge func(s *S, task int)) error {
	r := &run[S]{ctx: ctx, progress: p.Progress, tasks: n, work: work, merge: merge, failedAt: n}
	r.turn.L = &r.mu
	var helpers sync.WaitGroup
	for range min(p.Size(), n) - 1 {
		helpers.Go(r.help)
	}
	func() {
		finished := false
		defer func() {
			if !finished { // a panic is passing through
				r.abandon(nil)
			}
			helpers.Wait()
		}()
		var task int
		r.serve(&task)
		finished = true
	}()
	if r.crash != nil {
		// A goroutine cannot hand over its stack, but the task will likely panic
		// again here, with the same value. If not, the stack goes along as text.
		_ = work(new(S), r.crash.task)
		panic(r.crash)
	}
	return r.failure
}

// A run is the state of one call of Run.
type run[S any] struct {
	ctx      context.Context
	progress func(done, total int)
	tasks    int
	work     func(s *S, task int) error
	merge    func(s *S, task int)

	mu         sync.Mutex
	turn       sync.Cond
	next, done int
	failure    error
	failedAt   int // the first task that failed, or tasks
	crash      *crash
}

// A crash is a panic on another goroutine than the caller's.
type crash struct {
	task  int
	value string
	stack []byte
}

func (c *crash) Error() string { return fmt.Sprintf("%s\n\n%s", c.value, c.stack) }

// help serves on a goroutine of its own.
func (r *run[S]) help() {
	var task int
	defer func() {
		if v := recover(); v != nil {
			r.abandon(&crash{task: task, value: fmt.Sprint(v), stack: debug.Stack()})
		}
	}()
	r.serve(&task)
}

// abandon stops the other workers after a panic.
func (r *run[S]) abandon(c *crash) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failedAt = -1
	r.crash = cmp.Or(r.crash, c)
	r.turn.Broadcast()
}

// serve does tasks until none is left, and keeps the current one in *task.
func (r *run[S]) serve(task *int) {
	var scratch S
	for r.take(task) {
		err := r.ctx.Err()
		if err == nil {
			err = r.work(&scratch, *task)
		}
		r.finish(&scratch, *task, err)
	}
}

func (r *run[S]) take(task *int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	*task = r.next
	r.next++
	return *task < r.tasks && r.failedAt == r.tasks
}

// finish records the end of a task, once it is that task's turn to merge.
func (r *run[S]) finish(scratch *S, task int, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer r.turn.Broadcast()
	if err != nil && task < r.failedAt {
		r.failure, r.failedAt = err, task
	}
	for r.merge != nil && r.done < task && r.failedAt == r.tasks {
		r.turn.Wait()
	}
	if r.failedAt < r.tasks {
		return
	}
	if r.merge != nil {
		r.merge(scratch, task)
	}
	r.done++
	if r.progress != nil {
		r.progress(r.done, r.tasks)
	}
}

// Each calls work for tasks 0 to n−1, which share no scratch state.
func Each(ctx context.Context, p Pool, n int, work func(task int) error) error {
	return Run(ctx, p, n, func(_ *struct{}, task int) error { return work(task) }, nil)
}
