package infer

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"sort"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mathext"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
)

// manyDOF is the degrees of freedom from which Student's t and Fisher's F are replaced by their limits, the normal and
// χ² distributions. Their own functions converge slowly there.
const manyDOF = 1e5

// Target is what an interval is for.
type Target int

// The targets.
const (
	Field   Target = iota // the true value of the field
	Reading               // a new reading, which has noise too
)

// Interval returns a pointwise interval for the target at the place x and the time t, with the given probability of
// coverage.
func Interval(m *fitted.Model, x []float64, t, level float64, target Target) (lo, hi float64, err error) {
	if err := checkLevel(m, level); err != nil {
		return 0, 0, err
	}
	u, err := m.At(x, t)
	if err != nil {
		return 0, 0, err
	}
	variance, err := m.Variance(x, t)
	if err != nil {
		return 0, 0, err
	}
	// Variances are in units of the noise variance. A new reading adds its own noise, and any drift of its sensor.
	if target == Reading && m.Law != fitted.Poisson {
		variance += m.Level(x)*m.Level(x) + m.SensorDrift()
	}
	sd := m.Noise() * math.Sqrt(variance)
	for _, neighbour := range m.Neighbours {
		v, err := neighbour.At(x, t)
		if err != nil {
			return 0, 0, err
		}
		sd = math.Hypot(sd, v-u)
	}
	if target == Reading && m.Law == fitted.Poisson {
		lo, hi = countInterval(u, sd, m.Noise()*m.Noise(), level)
		return lo, hi, nil
	}
	halfWidth := quantile(level, m.NoiseDOF()) * sd
	return u - halfWidth, u + halfWidth, nil
}

// checkLevel returns an error if the level is no probability, or the model has no estimate of its noise.
func checkLevel(m *fitted.Model, level float64) error {
	if !(level > 0 && level < 1) {
		return fault.New(fault.ErrSetting, "the level is %g; give a probability between 0 and 1, such as 0.95", level)
	}
	return checkNoise(m)
}

// Intervals is Interval for every place and time of a sample, in the order of the elements of U. A new reading has the
// precision that the sample gives it.
func Intervals(
	ctx context.Context, m *fitted.Model, at *design.Sample, level float64, target Target,
) (lo, hi []float64, err error) {
	if err := checkLevel(m, level); err != nil {
		return nil, nil, err
	}
	u, err := m.Predict(ctx, at)
	if err != nil {
		return nil, nil, err
	}
	variances, err := m.Variances(ctx, at)
	if err != nil {
		return nil, nil, err
	}
	shifts, err := neighbourShifts(ctx, m, at, u)
	if err != nil {
		return nil, nil, err
	}
	at = m.ApplyLevels(at)
	noise, multiplier := m.Noise(), quantile(level, m.NoiseDOF())
	lo, hi = u.Data, variances.Data // each is overwritten once it is read
	for i, mean := range u.Data {
		r, c := i/u.Cols, i%u.Cols
		sd := noise * at.ExposureAt(r, c) * math.Sqrt(max(variances.Data[i], 0))
		if target == Reading && m.Law != fitted.Poisson {
			white := 1 / cmp.Or(at.InverseVariance(r, c), 1) // a weight of 0 only drops a reading from a fit, so it counts as 1
			sd = math.Hypot(sd, noise*math.Sqrt(white+m.SensorDrift()))
		}
		for _, shift := range shifts {
			sd = math.Hypot(sd, shift[i])
		}
		lo[i], hi[i] = mean-multiplier*sd, mean+multiplier*sd
		if target == Reading && m.Law == fitted.Poisson && !math.IsNaN(mean) {
			lo[i], hi[i] = countInterval(mean, sd, noise*noise, level)
		}
	}
	return lo, hi, nil
}

// countInterval returns a prediction interval for a count whose mean is known only to a standard error. The count has
// the variance dispersion·mean + stdErr², and the interval is from the quantiles of the negative binomial distribution
// with that mean and variance.
func countInterval(mean, stdErr, dispersion, level float64) (lo, hi float64) {
	const (
		leastMean   = 0.5  // in standard errors: a mean estimated as zero is more likely a little above
		leastExcess = 1e-6 // of the dispersion over 1, since the distribution needs a variance above its mean
		manyCounts  = 1e6  // the mean from which the distribution is taken as normal
	)
	mean = max(mean, leastMean*stdErr, math.SmallestNonzeroFloat64)
	variance := max(dispersion, 1+leastExcess)*mean + stdErr*stdErr
	if mean > manyCounts {
		halfWidth := quantile(level, manyDOF) * math.Sqrt(variance)
		return max(math.Floor(mean-halfWidth), 0), math.Ceil(mean + halfWidth)
	}
	// With these parameters, P(count ≤ y) is the incomplete beta function I(size, y + 1) at success.
	success := mean / variance
	size := mean * success / (1 - success)
	tail := (1 - level) / 2
	least := func(p float64) float64 { // the least count whose cumulative probability reaches p
		bound := mean + math.Sqrt(variance/tail) // by Chebyshev's inequality
		return float64(sort.Search(int(min(bound, math.MaxInt32)), func(y int) bool {
			return !(mathext.RegIncBeta(size, float64(y)+1, success) < p)
		}))
	}
	if !(size > 0) {
		return 0, 0
	}
	return least(tail), least(1 - tail)
}

// quantile returns how many standard errors an interval of the given level reaches on each side, by Student's t.
func quantile(level, dof float64) float64 {
	tail := (1 - level) / 2
	if dof >= manyDOF {
		return -distuv.UnitNormal.Quantile(tail)
	}
	return -distuv.StudentsT{Sigma: 1, Nu: dof}.Quantile(tail)
}

// Draws returns n random fields at the places and times of a sample, from the normal distribution behind Interval.
func Draws(ctx context.Context, m *fitted.Model, at *design.Sample, n int, seed uint64) ([][]float64, error) {
	if err := checkNoise(m); err != nil {
		return nil, err
	}
	own, err := m.Predict(ctx, at)
	if err != nil {
		return nil, err
	}
	shifts, err := neighbourShifts(ctx, m, at, own)
	if err != nil {
		return nil, err
	}
	rng := rand.New(rand.NewPCG(seed, 0))
	draws := make([][]float64, 0, n)
	err = m.Draws(ctx, n, rng, func(drawn *fitted.Model) error {
		field, err := drawn.Predict(ctx, at)
		if err != nil {
			return err
		}
		for _, shift := range shifts {
			kernel.Axpy(field.Data, rng.NormFloat64(), shift)
		}
		draws = append(draws, field.Data)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return draws, nil
}

// neighbourShifts returns the prediction of each neighbour less the model's own: how the prediction changes with each
// independent error of the calibrated parameters.
func neighbourShifts(ctx context.Context, m *fitted.Model, at *design.Sample, own kernel.Mat) ([][]float64, error) {
	var shifts [][]float64
	for _, neighbour := range m.Neighbours {
		moved, err := neighbour.Predict(ctx, at)
		if err != nil {
			return nil, err
		}
		floats.Sub(moved.Data, own.Data)
		shifts = append(shifts, moved.Data)
	}
	return shifts, nil
}
