package frap

import (
	"cmp"
	"math"
	"runtime"
	"slices"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/minimize"
)

// Rates is those at which a dye binds and is released, in 1/s, with their standard errors.
type Rates struct{ On, Off, OnErr, OffErr float64 }

// The parameters of binding.
const (
	onRate = iota
	offRate
	freeD
	immobileShare
)

// A bindingFit is a trial with two pools, and a share that never moves.
type bindingFit struct {
	*trial
	data       pestr.Points
	parameters []pestr.Parameter
}

func (t *trial) newBindingFit() bindingFit {
	const margin = 30 // on the rates that the frames can show, and on D
	duration := t.Times[len(t.Times)-1] - t.Times[0]
	slowest, fastest := 1/(margin*duration), margin/(t.Times[1]-t.Times[0])
	apparent := 1 / (t.op.rates[1] * duration)
	if !math.IsNaN(t.d) {
		apparent = t.d
	}
	return bindingFit{trial: t, data: t.allData(), parameters: []pestr.Parameter{
		onRate:        {Name: "k_on", Start: math.Sqrt(slowest * fastest), Min: slowest, Max: fastest},
		offRate:       {Name: "k_off", Start: math.Sqrt(slowest * fastest), Min: slowest, Max: fastest},
		freeD:         {Name: "D", Start: cmp.Or(t.D, apparent), Min: apparent / margin, Max: margin * margin * apparent},
		immobileShare: {Name: "immobile", Min: -0.5, Max: 0.95},
	}}
}

// free lists the parameters to fit, with or without the rates.
func (b bindingFit) free(rates bool) []int {
	return indices.Where(len(b.parameters), func(j int) bool {
		return j <= offRate && rates || j == freeD && b.D == 0 || j == immobileShare && b.Static
	})
}

func (b bindingFit) regressor(theta []float64) pestr.Regressor {
	r := b.trial.regressor(b.op)
	r.Operator, r.Static = b.op.bound(theta[freeD], theta[onRate], theta[offRate], theta[immobileShare]), false
	return r
}

// screen returns about the best parameters with binding, and the deviance that they gain over the best without. That takes
// a small part of the time that a calibration spends where the rates hardly matter.
func (b bindingFit) screen() (with *minimize.Minimum, gain float64, err error) {
	problem := minimize.Problem{DOF: float64(len(b.data.U)), Workers: runtime.GOMAXPROCS(0)}
	var start []float64
	for _, p := range b.parameters {
		problem.Ranges = append(problem.Ranges, minimize.Range{Min: p.Min, Max: p.Max, Unit: p.Max})
		start = append(start, p.Start)
	}
	deviance := func(theta []float64) (float64, []float64, error) {
		m, err := b.regressor(theta).Fit(b.ctx, b.data)
		if err != nil {
			return math.Inf(1), nil, b.ctx.Err()
		}
		return problem.DOF * math.Log(m.RSS()), nil, nil
	}
	unbound := slices.Clone(start)
	unbound[onRate], unbound[offRate] = b.parameters[onRate].Min, b.parameters[offRate].Max
	if with, err = problem.Minimize(deviance, unbound, b.free(false)); err != nil {
		return nil, 0, err
	}
	without := with.Deviance()
	const faster = 4                         // the free dye, than it seems
	for _, pace := range []float64{0.2, 3} { // slow and fast exchange, within what the frames show
		theta := slices.Clone(start)
		theta[onRate], theta[offRate], theta[freeD] = pace*start[onRate], pace*start[offRate],
			cmp.Or(b.D, faster*start[freeD])
		found, err := problem.Minimize(deviance, theta, b.free(true))
		if err != nil {
			return nil, 0, err
		}
		if found.Deviance() < with.Deviance() {
			with = found
		}
	}
	return with, without - with.Deviance(), nil
}

// calibrate returns all the parameters and their errors, from near the best.
func (b bindingFit) calibrate(start []float64) (c *pestr.Calibration, theta, errs []float64, err error) {
	free := b.free(true)
	over := func(all, values []float64) []float64 {
		all = slices.Clone(all)
		for n, j := range free {
			all[j] = values[n]
		}
		return all
	}
	parameters := slices.Clone(b.parameters)
	for j := range immobileShare {
		parameters[j].Start = start[j]
	}
	family := func(values []float64) pestr.Operator { return b.regressor(over(start, values)).Operator }
	if c, err = b.regressor(start).Calibrate(b.ctx, b.data, family, indices.Gather(parameters, free)...); c == nil {
		return nil, nil, nil, err
	}
	return c, over(start, c.Theta), over(slices.Repeat([]float64{math.NaN()}, len(start)), c.StdErr), nil
}

// fitBinding fits the free D and both rates, after a plain fit. If the readings cannot tell those
// from it, it says so, and leaves the plain fit.
func (t *trial) fitBinding(r *Recovery) error {
	const evident = 12 // a gain in deviance, for two more parameters, that chance gives once in 400
	const advice = "so D is that of plain diffusion. Binding shows best with a small spot, and frames that are fast at " +
		"first."
	b := t.newBindingFit()
	with, gain, err := b.screen()
	if err != nil {
		return err
	}
	if !(gain > evident) {
		r.warn("The data cannot tell binding from plain diffusion, %s", advice)
		return nil
	}
	c, theta, errs, err := b.calibrate(with.X())
	if err != nil {
		return err
	}
	// Residuals that widen the errors weaken the evidence as much.
	if widening := math.Pow(c.StdErr[offRate]/c.NoiseStdErr[offRate], 2); !fault.Finite(theta...) ||
		!(gain > evident*widening) {
		r.warn("The data cannot tell binding from plain diffusion well enough to give D and both rates, %s", advice)
		return nil
	}
	t.model = c.Model
	r.Rates = &Rates{On: theta[onRate], Off: theta[offRate], OnErr: errs[onRate], OffErr: errs[offRate]}
	r.D, r.StdErr = theta[freeD], errs[freeD]
	if t.Static {
		r.Immobile = theta[immobileShare]
	}
	if slices.ContainsFunc([]int{onRate, offRate, freeD}, func(j int) bool { return errs[j] > theta[j]/3 }) {
		r.warn("D or a rate of binding is not known to within a third. Read their errors.")
	}
	return nil
}
