package noise_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

// The first reading is junk, and the fast modes have decayed before any other is taken. So one of those modes can
// follow the junk at no cost, and the residuals of a fit to all the readings show nothing wrong.
func TestRobustDiscountsJunkThatAFastModeWouldFollowExactly(t *testing.T) {
	const d, readings, sigma, junk, place = 0.1, 120, 0.05, 40, 0.3
	field, rng := rod.Field(d, 1, 2, 1), testkit.Rand(0)
	x, times, u := []float64{place}, []float64{0}, []float64{field(place, 0) + junk}
	for i := 1; i < readings; i++ {
		x, times = append(x, rng.Float64()), append(times, 0.15+0.85*rng.Float64())
		u = append(u, field(x[i], times[i])+sigma*rng.NormFloat64())
	}
	data := &design.Sample{Scattered: true, Sites: kernel.Wrap(x, readings, 1), T: times}
	task := fit.Task{Data: data.WithU(kernel.Wrap(u, 1, readings))}
	equation := evolve.Equation{Operator: rod.Operator(d)}
	for name, selector := range map[string]choose.Selector{
		"BIC":    choose.Minimize{Name: "BIC", Criterion: choose.BIC, MaxK: 12},
		"Shrink": choose.Shrink{MaxK: 12},
	} {
		task.Selector, task.Noise = selector, noise.Gaussian{}
		plain := testkit.Must(task.Fit(t.Context(), equation))
		require.InDelta(t, u[0], testkit.Must(plain.At(x[:1], 0)), sigma, "%s: least squares follows the junk", name)

		task.Noise = noise.Robust{}
		robust := testkit.Must(task.Fit(t.Context(), equation))
		assert.Equal(t, []int{0}, robust.Discounted, name)
		assert.InDelta(t, field(place, 0), testkit.Must(robust.At(x[:1], 0)), junk/40, name)
	}
}

// This junk does not stand out from its neighbours, since the field is steep at first, and a fast mode follows it.
func TestRobustJudgesTheFirstReadingOfASiteByAFitWithoutIt(t *testing.T) {
	const d, sites, times, sigma, junk, spoilt = 0.3, 10, 30, 0.01, 0.2, 2
	field := rod.Field(d, 1, 2, 1)
	data := rod.Read(field, sites, times, sigma)
	data.U().Data[spoilt] += junk
	task := fit.Task{Data: data, Selector: choose.Shrink{}, Noise: noise.Robust{}}
	model := testkit.Must(task.Fit(t.Context(), evolve.Equation{Operator: rod.Operator(d)}))
	assert.Equal(t, []int{spoilt}, model.Discounted)
}
