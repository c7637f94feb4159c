package memo

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestARefusedCountIsNotRepeated(t *testing.T) {
	ctx := With(t.Context())
	assert.Equal(t, 40, Round(ctx, 40))
	Keep(ctx, "modes")
	assert.Equal(t, 100, Round(ctx, 80))
	assert.Equal(t, 1250, Round(ctx, 1000))
	Refused(ctx)
	assert.Equal(t, 100, Round(ctx, 64))
}
