package kalman

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

// A knob is one way to change a problem, by a factor near 1.
type knob func(p *Marginal, factor float64)

func scaled(v []float64, factor float64) []float64 {
	return floats.ScaleTo(make([]float64, len(v)), factor, v)
}

var knobs = map[string]knob{
	"a rate":       func(p *Marginal, f float64) { p.Rates = []float64{p.Rates[0], f * p.Rates[1], p.Rates[2]} },
	"the forcing":  func(p *Marginal, f float64) { p.Forcing = scaled(p.Forcing, f) },
	"its memory":   func(p *Marginal, f float64) { p.Memory *= f },
	"its past":     func(p *Marginal, f float64) { p.Past.Share *= f },
	"the drifts":   func(p *Marginal, f float64) { p.Local.Drift.Data = scaled(p.Local.Drift.Data, f) },
	"their memory": func(p *Marginal, f float64) { p.Local.Memory *= f },
	"constants":    func(p *Marginal, f float64) { p.Local.Constant.Data = scaled(p.Local.Constant.Data, f) },
	"the start":    func(p *Marginal, f float64) { p.Prior.Initial = scaled(p.Prior.Initial, f) },
	"static":       func(p *Marginal, f float64) { p.Prior.Static = scaled(p.Prior.Static, f) },
	"the values": func(p *Marginal, f float64) {
		p.Frames[2].Values.Data = scaled(p.Frames[2].Values.Data, f)
	},
	"a design": func(p *Marginal, f float64) {
		design := *p.Frames[1].Design
		design.Data = scaled(design.Data, f)
		p.Frames[1].Design = &design
	},
}

func (k knob) turn(p Marginal, factor float64) Marginal {
	system := *p.System
	p.System, p.Frames = &system, slices.Clone(p.Frames)
	k(&p, factor)
	return p
}

// everyPart returns a problem with uneven times, two readings of one site in a frame, and every random part.
func everyPart(relaxes bool) Marginal {
	const modes, rows = 3, 4
	rng := testkit.Rand(3)
	s := &System{Forcing: []float64{5, 2, 1}, Memory: 0.7, Covariates: 1}
	s.Past = Past{Length: 2, Share: 0.6, First: 1}
	s.Rates, s.Prior = []float64{0, 0.4, 1 / s.Memory}, Prior{Initial: []float64{4, 3, 1}, Static: []float64{1, 2, 0.5}}
	s.Local = Local{
		Drift:    kernel.Wrap([]float64{2, 0.6, 0.6, 1}, 2, 2),
		Memory:   1.5,
		Constant: kernel.Wrap([]float64{3, -1, -1, 2}, 2, 2),
	}
	if relaxes {
		s.Start = func(t float64) (Map, error) { return Map{Diagonal: []float64{1, 1 / (1 + t), 1 / (1 + 3*t)}}, nil }
	}
	p := Marginal{System: s, Record: Record{Rest: kernel.Wrap([]float64{0.5, 0, 0.2, 3}, 2, 2)}}
	for _, time := range []float64{0.2, 1, 1.8, 2.6, 2.6, 5} {
		design := &Design{Rows: rows, Data: testkit.Fill(rows*modes, rng.NormFloat64), Sites: []int{0, 1, 1, 0},
			Roots: testkit.Fill(rows, rng.Float64)}
		p.Frames = append(p.Frames, Frame{time, design, kernel.Wrap(testkit.Fill(2*rows, rng.NormFloat64), 2, rows)})
	}
	return p
}

// modeCovariance returns the covariance of the forced amplitude of a mode at times s ≤ t, by matrix exponentials. With
// x = (a, f) and x′ = Bx + noise, the covariance P obeys the linear equation P′ = BP + PBᵀ + Q.
func modeCovariance(rate, memory, s, t float64) float64 {
	kappa := 1 / memory
	exp := func(n int, scale float64, b ...float64) *mat.Dense {
		var e mat.Dense
		e.Exp(mat.NewDense(n, n, scaled(b, scale)))
		return &e
	}
	var p mat.VecDense // aa, af, ff and 1
	p.MulVec(exp(4, s,
		-2*rate, 2, 0, 0,
		0, -rate-kappa, 1, 0,
		0, 0, -2*kappa, kappa*kappa,
		0, 0, 0, 0), mat.NewVecDense(4, []float64{0, 0, kappa / 2, 1}))
	return floats.Dot(exp(2, t-s, -rate, 1, 0, -kappa).RawRowView(0), p.RawVector().Data[:2])
}

// denseTwin returns the covariance V of a problem's readings written out, and its values, one to a row.
func denseTwin(p Marginal) (*mat.SymDense, *mat.Dense) {
	type reading struct {
		Frame
		row int
	}
	var readings []reading
	for _, frame := range p.Frames {
		for row := range frame.Design.Rows {
			readings = append(readings, reading{frame, row})
		}
	}
	v, values := mat.NewSymDense(len(readings), nil), mat.NewDense(p.Covariates+1, len(readings), nil)
	for i, b := range readings {
		values.SetCol(i, b.Values.ColRange(b.row, b.row+1).Clone().Data)
		for j, a := range readings[:i+1] {
			x, y := a.Design.Sites[a.row], b.Design.Sites[b.row]
			sum := a.Design.Roots[a.row] * b.Design.Roots[b.row] *
				(p.Local.Constant.At(x, y) + p.Local.Drift.At(x, y)*math.Exp((a.Time-b.Time)/p.Local.Memory))
			early, late := testkit.Must(p.InitialMap(a.Time)).Diagonal, testkit.Must(p.InitialMap(b.Time)).Diagonal
			for k, rate := range p.Rates {
				forced := modeCovariance(rate, p.Memory, a.Time, b.Time)
				if k >= p.Past.First {
					forced += p.Past.Share * (modeCovariance(rate, p.Memory, a.Time+p.Past.Length, b.Time+p.Past.Length) - forced)
				}
				sum += a.Design.Data[a.row*p.Modes()+k] * b.Design.Data[b.row*p.Modes()+k] * (p.Prior.Static[k] +
					p.Prior.Initial[k]*early[k]*late[k] + p.Forcing[k]*forced)
			}
			v.SetSym(i, j, sum)
		}
		v.SetSym(i, i, v.At(i, i)+1)
	}
	return v, values
}

// denseLikelihood returns the likelihood of a problem with one covariate, by generalized least squares.
func denseLikelihood(t *testing.T, p Marginal) Likelihood {
	v, values := denseTwin(p)
	var (
		factor       mat.Cholesky
		solved, sums mat.Dense
	)
	require.True(t, factor.Factorize(v))
	require.NoError(t, factor.SolveTo(&solved, values.T()))
	sums.Mul(values, &solved)
	sums.Add(&sums, p.Rest.Dense())
	return Likelihood{RSS: sums.At(1, 1) - sums.At(1, 0)*sums.At(1, 0)/sums.At(0, 0), LogDet: factor.LogDet()}
}

func scoreOf(t *testing.T, p Marginal, variance float64, near ...Marginal) *Score {
	var pass Pass
	require.NoError(t, pass.Forward(t.Context(), p))
	assert.InEpsilon(t, testkit.Must(p.Likelihood(t.Context())).RSS, pass.RSS, 1e-12)
	return testkit.Must(pass.Score(t.Context(), near, variance))
}

func TestTheLikelihoodAndItsGradientMatchADenseTwin(t *testing.T) {
	const variance, step, central = 0.8, 1e-7, 1e-5
	defer func(was float64) { mostTaped = was }(mostTaped)
	for _, c := range []struct {
		relaxes bool
		taped   float64
	}{{false, mostTaped}, {true, mostTaped}, {false, 500}} {
		mostTaped = c.taped
		p := everyPart(c.relaxes)
		want, got := denseLikelihood(t, p), testkit.Must(p.Likelihood(t.Context()))
		assert.InEpsilon(t, want.RSS, got.RSS, 1e-11)
		assert.InEpsilon(t, want.LogDet, got.LogDet, 1e-11)

		for name, k := range knobs {
			score := scoreOf(t, p, variance, k.turn(p, 1+step))
			up, down := denseLikelihood(t, k.turn(p, 1+central)), denseLikelihood(t, k.turn(p, 1-central))
			slope := ((up.RSS-down.RSS)/variance + up.LogDet - down.LogDet) / (2 * central)
			assert.InDelta(t, slope, score.Changes[0]/step, 1e-5, "%s, in %v", name, c)
			assert.Equal(t, name == "a design" || name == "a rate" && c.relaxes, score.Differenced[0], "%s, in %v", name, c)
		}
	}
}

// For a change of variances, the average information is yᵀP·ΔVᵢ·P·ΔVⱼ·Py, where P = V⁻¹ − V⁻¹X(XᵀV⁻¹X)⁻¹XᵀV⁻¹.
func TestTheAverageInformationMatchesADenseTwin(t *testing.T) {
	const step = 1e-3 // V is linear in each of these
	p := everyPart(false)
	p.Rest = kernel.New(2, 2)
	v, values := denseTwin(p)
	var (
		projector mat.Dense
		x, noise  mat.VecDense
	)
	require.NoError(t, projector.Inverse(v))
	x.MulVec(&projector, values.RowView(0))
	projector.RankOne(&projector, -1/mat.Dot(&x, values.RowView(0)), &x, &x)
	noise.MulVec(&projector, values.RowView(1))

	var near []Marginal
	var working []*mat.VecDense
	for _, name := range []string{"the forcing", "the drifts", "constants", "the start", "static"} {
		near, working = append(near, knobs[name].turn(p, 1+step)), append(working, new(mat.VecDense))
		other, _ := denseTwin(near[len(near)-1])
		var change mat.Dense
		change.Sub(other, v)
		working[len(near)-1].MulVec(&change, &noise)
	}
	score := scoreOf(t, p, 1, near...)
	for i, a := range working {
		assert.InDelta(t, mat.Dot(a, &noise)/step, score.Overlaps[i]/step, 1e-8)
		for j, b := range working {
			assert.InDelta(t, mat.Inner(a, &projector, b)/step/step, score.Information.At(i, j)/step/step, 1e-8)
		}
	}
}

func TestAForcingWithAShortMemoryIsWhite(t *testing.T) {
	for _, rate := range []float64{0, -0.2, 3, 1e4} {
		assert.InEpsilon(t, AddedVariance(rate, 0, 2), AddedVariance(rate, 1e-12, 2), 1e-7, "at the rate %g", rate)
	}
}
