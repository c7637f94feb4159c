package fit

import (
	"cmp"
	"context"

	"github.com/pestr/pestr/internal/fit/noise"
)

// countFields sets the Fields of the data, from the operator's first mode. It does not ask for that if the places
// rule out any fields. An operator that fails here may still work at other parameters, or will fail again in the fit.
func (t Task) countFields(ctx context.Context) error {
	if t.Data.Fields > 0 || t.Operator.Eigenpairs == nil || !t.Data.MayNumberFields() {
		return nil
	}
	if b, err := t.Operator.Eigenpairs(ctx, 1); err == nil && b.Dim == t.Data.Dim() {
		t.Data.Fields = b.Fields
	}
	return ctx.Err()
}

// law returns the law of the noise. Each field has its own level, unless the readings are counts or state their precision.
func (t Task) law() noise.Law {
	law := cmp.Or[noise.Law](t.Noise, noise.Gaussian{})
	if t.Data.Fields > 1 && t.Data.Precision.Rows == 0 && law != (noise.Poisson{}) {
		return &noise.Leveled{Law: law}
	}
	return law
}
