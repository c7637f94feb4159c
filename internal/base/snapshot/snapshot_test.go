package snapshot

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

type sized interface{ Size() int }

type box struct {
	Rows   [][]float64
	Labels map[string]int
	Inner  sized
}

func (b box) Size() int { return len(b.Rows) }

type counter struct{ calls int }

func (c *counter) Size() int { c.calls++; return c.calls }

func TestACopySharesNothingButWhatHasAnIdentity(t *testing.T) {
	inner := &box{Rows: [][]float64{{3}}, Inner: new(counter)}
	original := box{Rows: [][]float64{{1, 2}}, Labels: map[string]int{"a": 1}, Inner: inner}
	copied := Of[sized](original).(box)
	original.Rows[0][0], original.Labels["a"], inner.Rows[0][0] = 7, 7, 7
	assert.Equal(t, [][]float64{{1, 2}}, copied.Rows)
	assert.Equal(t, 1, copied.Labels["a"])
	assert.Equal(t, [][]float64{{3}}, copied.Inner.(box).Rows)
	assert.Same(t, inner.Inner, copied.Inner.(box).Inner)
}
