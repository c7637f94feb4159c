package fit

import (
	"cmp"
	"context"

	"github.com/pestr/pestr/internal/fit/noise"
)

// countFields sets Data.Fields, the number of coupled quantities that the last coordinate of a place numbers, by asking
// the operator for one mode. It does not ask if that coordinate cannot be such a number. An error of the operator is
// ignored: the operator may work at other parameters, or else will fail again in the fit.
func (t Task) countFields(ctx context.Context) error {
	if t.Data.Fields > 0 || t.Operator.Eigenpairs == nil || !t.Data.MayNumberFields() {
		return nil
	}
	if b, err := t.Operator.Eigenpairs(ctx, 1); err == nil && b.Dim == t.Data.Dim() {
		t.Data.Fields = b.Fields
	}
	return ctx.Err()
}

// law returns the law of the noise. With several fields, each has its own noise level, unless the readings are counts
// or state their precision.
func (t Task) law() noise.Law {
	law := cmp.Or[noise.Law](t.Noise, noise.Gaussian{})
	if t.Data.Fields > 1 && t.Data.Precision.Rows == 0 && law != (noise.Poisson{}) {
		return &noise.Leveled{Law: law}
	}
	return law
}
