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

// Shared returns a pool for runs that may overlap in time. It guards Progress with a mutex, so that it is still
// called one call at a time.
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
func Run[S any](
	ctx context.Context, p Pool, n int, work func(s *S, task int) error, merge func(s *S, task int),
) error {
	r := &run[S]{progress: p.Progress, tasks: n, work: work, merge: merge, failedAt: n}
	r.turn.L = &r.mu
	var workers sync.WaitGroup
	for range min(p.Size(), n) - 1 {
		workers.Go(func() { r.serveRecovering(ctx) })
	}

	// The calling goroutine is a worker too.
	func() {
		finished := false
		defer func() {
			if !finished { // a panic is passing through
				r.abandon(nil)
			}
			workers.Wait()
		}()
		var task int
		r.serve(ctx, &task)
		finished = true
	}()
	if r.workerPanic != nil {
		// A goroutine cannot hand over its stack, so run the task again here, where it will likely panic with the same
		// value. If it does not, panic with the first value and its stack as text.
		_ = work(new(S), r.workerPanic.task)
		panic(r.workerPanic)
	}
	return r.failure
}

// A run is the state of one call of Run.
type run[S any] struct {
	progress func(done, total int)
	tasks    int
	work     func(s *S, task int) error
	merge    func(s *S, task int)

	mu          sync.Mutex
	turn        sync.Cond    // signals that done or failedAt has changed
	next, done  int          // the next task to hand out, and the number finished
	failure     error        // the error of task failedAt
	failedAt    int          // the lowest task that failed; tasks if none has, and −1 after a panic
	workerPanic *workerPanic // the first, if any
}

// A workerPanic is a panic that was recovered on a goroutine other than the caller's.
type workerPanic struct {
	task  int
	value string
	stack []byte
}

func (c *workerPanic) Error() string { return fmt.Sprintf("%s\n\n%s", c.value, c.stack) }

// serveRecovering is serve for a goroutine of its own. It records a panic for the caller of Run.
func (r *run[S]) serveRecovering(ctx context.Context) {
	var task int
	defer func() {
		if v := recover(); v != nil {
			r.abandon(&workerPanic{task: task, value: fmt.Sprint(v), stack: debug.Stack()})
		}
	}()
	r.serve(ctx, &task)
}

// abandon stops the other workers after a panic.
func (r *run[S]) abandon(c *workerPanic) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failedAt = -1
	r.workerPanic = cmp.Or(r.workerPanic, c)
	r.turn.Broadcast()
}

// serve runs tasks until none is left. It keeps the number of the current task in *task, for the report of a panic.
func (r *run[S]) serve(ctx context.Context, task *int) {
	var scratch S
	for r.take(task) {
		err := ctx.Err()
		if err == nil {
			err = r.work(&scratch, *task)
		}
		r.finish(&scratch, *task, err)
	}
}

// take sets *task to the next task, and reports whether to run it: whether it exists, and no task has failed.
func (r *run[S]) take(task *int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	*task = r.next
	r.next++
	return *task < r.tasks && r.failedAt == r.tasks
}

// finish records the end of a task. If there is a merge, it waits until all earlier tasks have merged, and then
// merges this one.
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
