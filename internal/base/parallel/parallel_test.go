package parallel

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestResultsMergeInTaskOrder(t *testing.T) {
	var got, want, progress []int
	for i := range 500 {
		want = append(want, i+1)
	}
	pool := Pool{Progress: func(done, _ int) { progress = append(progress, done) }}
	require.NoError(t, Run(t.Context(), pool, len(want),
		func(s *int, task int) error { *s = task + 1; return nil },
		func(s *int, _ int) { got = append(got, *s) }))
	assert.Equal(t, want, got)
	assert.Equal(t, want, progress)
}

func TestFailures(t *testing.T) {
	assert.EqualError(t, Each(t.Context(), Pool{}, 100, func(task int) error {
		if task >= 7 {
			return fmt.Errorf("task %d", task)
		}
		return nil
	}), "task 7")
	assert.PanicsWithValue(t, "oops", func() {
		_ = Each(t.Context(), Pool{}, 100, func(int) error { panic("oops") })
	})
	ctx, cancel := context.WithCancel(t.Context())
	ran := 0
	assert.ErrorIs(t, Each(ctx, Serial, 100, func(int) error { ran++; cancel(); return nil }), context.Canceled)
	assert.Equal(t, 1, ran)
}
