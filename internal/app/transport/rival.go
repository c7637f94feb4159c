package transport

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"runtime"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/minimize"
	"github.com/pestr/pestr/operators"
)

// A rival is a statement with one thing changed.
type rival struct {
	Statement
	cause, flags string
	fit          *Fit
}

// rivals returns the likely errors of a statement along a line.
func (f *Fit) rivals() (rivals []rival) {
	const leastSensors = 3 // which can tell one start from another
	propose := func(cause, flags string, change func(*Statement)) {
		r := rival{Statement: f.Statement, cause: cause, flags: flags}
		change(&r.Statement)
		rivals = append(rivals, r)
	}
	fitted := Quantity{Stated: true, Fit: true}
	held := End{Condition: Value, Level: fitted}
	if f.Dim != 1 {
		return nil
	}
	walls := 0
	for side, end := range f.Ends {
		flag := "-" + sides[side]
		switch {
		case end.Measured() || end.Level.Fit || f.Wall == operators.Periodic() || f.isOutlet(side):
		case end.Level.Stated:
			propose("another level at the "+sides[side]+" end", fmt.Sprintf("%s %s:fit", flag, end.Condition),
				func(s *Statement) { s.Ends[side].Level = fitted })
		default:
			walls++
			propose("the "+sides[side]+" end held at some level", flag+" value:G, or value:fit if the level G is unknown",
				func(s *Statement) { s.Ends[side] = held })
			if end.Condition == Open {
				propose("a wall at the "+sides[side]+" end", flag+" neumann, with -domain",
					func(s *Statement) { s.Ends[side] = End{Condition: Neumann} })
			} else {
				propose("a medium that goes on past the "+sides[side]+" end", flag+" open",
					func(s *Statement) { s.Ends[side] = End{Condition: Open} })
			}
		}
	}
	if walls == 2 {
		propose("both ends held at some level", "-lower value:fit -upper value:fit",
			func(s *Statement) { s.Ends = [2]End{held, held} })
	}
	if !f.Statement.Velocity.Fit {
		propose("a flow along the line", "-v fit", func(s *Statement) { s.Velocity = fitted })
	}
	if !f.Statement.Decay.Fit {
		propose("a decay, or a loss to the side", "-decay fit", func(s *Statement) { s.Decay = fitted })
	}
	if f.Initial != nil && len(chains(f.Readings)) >= leastSensors {
		propose("another start", "it without -initial, or check -origin", func(s *Statement) { s.Initial = nil })
	}
	return rivals
}

// isOutlet reports whether water leaves by an end so fast that nothing upstream feels it.
func (f *Fit) isOutlet(side int) bool {
	const fast = 10 // a Péclet number
	outward := f.Coefficients.Velocity * float64(2*side-1)
	return outward*(f.edge(1)-f.edge(0)) > fast*f.Coefficients.D
}

// doubtful reports whether a fit shows any sign of the wrong physics.
func (f *Fit) doubtful() bool {
	lacksFit := func(w pestr.Warning) bool { return w.Kind == pestr.WarnLackOfFit }
	return math.IsNaN(f.D) || !f.white() || f.Model.K() > 2*len(histories(f.Readings)) ||
		slices.ContainsFunc(f.Model.Warnings(), lacksFit)
}

// challenge sets Misfit if a rival fits far better with another D, or if the fit misses much of
// the signal. Real media never fit exactly, so anything less is only a warning.
func (f *Fit) challenge(ctx context.Context) {
	const (
		moved, slight = 0.05, 0.03 // of D
		gross, share  = 3, 0.5     // the residuals, over their noise and over the signal
	)
	if !f.doubtful() {
		return
	}
	own, contenders := f.contenders(ctx)
	change := func(r rival) float64 { return math.Abs(r.fit.D/own.D - 1) }
	advice := func(r rival) string {
		return fmt.Sprintf("%s fits them better, %s. Try %s", r.cause, r.fit.advantage(own), r.flags)
	}
	for _, r := range contenders {
		if r.fit.overturns(own) && !(change(r) < moved) || math.IsNaN(f.D) {
			f.Misfit = "the stated physics does not fit the readings: " + advice(r)
			return
		}
	}
	if contenders != nil && change(contenders[0]) > max(f.StdErr.D/f.D, slight) {
		f.warn("The readings depart from the stated physics: %s, which changes D by %.0f%%.", advice(contenders[0]),
			100*change(contenders[0]))
	}
	if noise := f.Model.Noise(); noise > gross*f.roughness() && noise > share*f.signal() {
		worst := slices.MaxFunc(histories(f.misses()), func(a, b history) int {
			return cmp.Compare(floats.Norm(valuesOf(a), 2), floats.Norm(valuesOf(b), 2))
		})
		f.Misfit = fmt.Sprintf("the stated physics does not fit the readings: it misses them by %.2g, where they vary by "+
			"%.2g, and most of all in %s. Check the columns, their places and the times; then try -domain, -lower and "+
			"-upper, -v fit, or -discrepancy", noise, f.signal(), worst[0].Column())
	}
}

// overturns reports whether a fit explains what another does not.
func (f *Fit) overturns(other *Fit) bool {
	const (
		better = 0.4 // of the RSS
		fewer  = 2   // modes
	)
	first, last := record.Extent(f.Readings, record.Time) // almost any rival can bend one profile a little
	return f.white() || first < last && f.Model.RSS() < better*other.Model.RSS() ||
		f.Model.K()+fewer < other.Model.K() && f.Model.RSS() < other.Model.RSS()
}

// white reports whether the residuals are hardly larger than their noise.
func (f *Fit) white() bool {
	const hardly = 1.25
	return !(f.Model.Noise() > hardly*f.roughness())
}

// advantage says how a fit is better than another.
func (f *Fit) advantage(other *Fit) string {
	const alike = 0.8
	if f.Model.Noise() > alike*other.Model.Noise() && f.Model.K() < other.Model.K() {
		return fmt.Sprintf("with %d modes in place of %d", f.Model.K(), other.Model.K())
	}
	return fmt.Sprintf("with residuals of %.3g in place of %.3g", f.Model.Noise(), other.Model.Noise())
}

// contenders returns the rivals that fit decisively better, and about as well as the best of them,
// as a flow and a decay may. It also returns the fit to compare them with. A long record is cut
// to its start, for all.
func (f *Fit) contenders(ctx context.Context) (own *Fit, contenders []rival) {
	const decisive, alike = 20, 0.2 // in BIC; the same for each reading, which is a tenth of the noise
	own, err := f.early(ctx)
	if err != nil {
		return f, nil
	}
	best := math.Inf(1)
	for _, r := range f.rivals() {
		other := *own.Experiment
		other.Statement, other.Progress, other.tentative = r.Statement, nil, true
		r.fit, err = other.refit(ctx, own)
		if err != nil || math.IsNaN(r.fit.D) || r.fit.Coefficients.Decay < min(own.Coefficients.Decay, 0) {
			continue
		}
		if r.fit.bic() < own.bic()-decisive {
			contenders, best = append(contenders, r), min(best, r.fit.bic())
		}
	}
	return own, slices.DeleteFunc(contenders, func(r rival) bool { return r.fit.bic() > best+alike*own.Model.N() })
}

// early returns the fit of the start of a long record, and otherwise f.
func (f *Fit) early(ctx context.Context) (*Fit, error) {
	const mostTimes = 2000
	longest := slices.MaxFunc(histories(f.Readings), func(a, b history) int { return len(a) - len(b) })
	if len(longest) <= mostTimes {
		return f, nil
	}
	e := *f.Experiment
	e.Progress = nil
	e.Readings = where(e.Readings, func(r record.Reading) bool { return r.T < longest[mostTimes].T })
	e.restarts = slices.DeleteFunc(slices.Clone(e.restarts), func(g gap) bool {
		return g.to > longest[mostTimes-leastHistory].T
	})
	return e.fit(ctx, f.offsets)
}

// refit fits an experiment that differs a little from that of another fit. If that has too few
// modes to mimic the readings, it only descends from there, and finds no errors.
func (e *Experiment) refit(ctx context.Context, other *Fit) (*Fit, error) {
	const spareModes = 2
	mimics := other.Model.K() > len(histories(e.Readings))+spareModes || (e.Initial == nil) != (other.Initial == nil)
	if mimics || math.IsNaN(floats.Sum(other.Coefficients.list())) {
		return e.fit(ctx, other.offsets)
	}
	family := e.newFamily()
	fitAt := func(theta []float64) (f *Fit, err error) {
		f = &Fit{Experiment: e, Coefficients: family.at(theta), offsets: other.offsets, unknowns: len(theta)}
		r := e.regressor(other.offsets)
		r.Operator = family.equation(f.Coefficients)
		if e.Select == nil && e.Initial == nil { // which cannot mimic them either
			r.Select = pestr.BIC{MaxK: other.Model.K() + spareModes}
		}
		data, _ := e.Data()
		if f.Model, err = r.Fit(ctx, data); err != nil {
			return nil, err
		}
		return f, f.findResiduals(ctx)
	}
	const roughly = 0.2 // a gain in deviance, so that the descent stops early
	problem := minimize.Problem{DOF: float64(len(e.Readings)), Tolerance: roughly, Workers: runtime.GOMAXPROCS(0)}
	deviance := func(theta []float64) (float64, []float64, error) {
		f, err := fitAt(theta)
		if err != nil {
			return math.Inf(1), nil, ctx.Err()
		}
		return problem.DOF * math.Log(floats.Dot(f.Residuals, f.Residuals)), f.Residuals, nil
	}
	var start []float64
	for _, p := range family.parameters {
		r := minimize.Range{Min: p.Min, Max: p.Max, Unit: 1}
		if value, known := other.theta[p.Name]; known {
			p.Start = r.Clamp(value)
		}
		problem.Ranges, start = append(problem.Ranges, r), append(start, p.Start)
	}
	found, err := problem.Minimize(deviance, start, indices.Range(len(start)))
	if err != nil {
		return nil, err
	}
	return fitAt(found.X())
}
