package frap

import (
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/num/robust"
)

// Spot is the bleached region of a recording that starts after its bleach.
type Spot struct {
	Inside []bool // the pixels that change at least half as much as any

	// Immobile is the static share of the bleach. It is 0 without a static field.
	Immobile float64

	HalfTime float64 // the seconds in which the spot's mean recovers half way, or NaN
	Pixels   int     // the number of pixels that were observed, in the whole frame
}

// FindSpot locates the bleach in the model m of the frames g, from the change between the first frame and t → ∞.
func FindSpot(ctx context.Context, m *pestr.Model, g pestr.Grid) (*Spot, error) {
	fields, err := m.PredictAll(ctx, pestr.Grid{Axes: g.Axes, T: []float64{g.T[0], forever}})
	if err != nil {
		return nil, err
	}
	n, width := len(fields)/2, len(g.Axes[1])
	start, end := fields[:n], fields[n:]
	s := &Spot{Inside: make([]bool, n), Pixels: n}
	for i, u := range g.U[:n] {
		if math.IsNaN(u) { // the fit means nothing at a pixel that was not observed
			start[i], end[i] = u, u
			s.Pixels--
		}
	}
	mobile := floats.SubTo(make([]float64, n), end, start)
	if opposite := floats.ScaleTo(make([]float64, n), -1, mobile); raster.Max(opposite) > raster.Max(mobile) {
		mobile = opposite // a spot that was lit, and not bleached
	}

	// The spot is where the change is at least half way from its median to its peak.
	half := (raster.Max(mobile) + robust.Quantile(mobile, 0.5)) / 2
	var area, cx, cy float64
	for i, v := range mobile {
		s.Inside[i] = v >= half
		if s.Inside[i] {
			area, cx, cy = area+1, cx+float64(i%width), cy+float64(i/width)
		}
	}

	// The immobile fraction is the share of the contrast that is left at the end, between a disk that holds nearly all of
	// the bleach and a ring around it. That contrast does not depend on an offset, on a tilt of the lighting, or on how
	// far the mobile part has spread by the first frame.
	radius := min(2.3*math.Sqrt(area/math.Pi), 0.45*float64(min(width, n/width)))
	disk, ring := make([]bool, n), make([]bool, n)
	for i := range disk {
		r := math.Hypot(float64(i%width)-cx/area, float64(i/width)-cy/area)
		disk[i], ring[i] = r <= radius, r > radius && r <= 1.3*radius+1
	}
	s.Immobile = (Mean(end, disk) - Mean(end, ring)) / (Mean(start, disk) - Mean(start, ring))
	s.HalfTime, err = HalfTime(g.T, func(t float64) (float64, error) {
		field, err := m.PredictAll(ctx, pestr.Grid{Axes: g.Axes, T: []float64{t}})
		return Mean(field, s.Inside), err
	})
	return s, err
}

// forever is a time, in seconds, by which every mode that decays has vanished.
const forever = 1e30

// HalfTime returns how long a curve takes, from times[0], to go half way to its limit. It bisects the logarithm of that
// time. The result is NaN if it is over a thousand times the span of the times.
func HalfTime(times []float64, curve func(t float64) (float64, error)) (float64, error) {
	const (
		reach    = 1000 // the search runs from 1/reach² to reach times the span
		halvings = 16   // the steps of bisection, which give nearly four digits
	)
	first, err := curve(times[0])
	if err != nil {
		return 0, err
	}
	last, err := curve(forever)
	duration := times[len(times)-1] - times[0]
	lo, hi := duration/reach/reach, duration*reach
	for i := 0; i < halvings && err == nil; i++ {
		var value float64
		middle := math.Sqrt(lo * hi)
		if value, err = curve(times[0] + middle); (value-first)/(last-first) > 0.5 {
			hi = middle
		} else {
			lo = middle
		}
	}
	if hi == duration*reach {
		return math.NaN(), err
	}
	return math.Sqrt(lo * hi), err
}

// Stability checks a fit by estimating a factor on r's operator from parts of the data: from each half of the frames,
// and from three bands of modes that share the signal equally. Factors near 1 support the model. A factor that is not
// known to within a third is NaN. The model m is the fit to g with that operator, and fitted holds its values on g.
func Stability(
	ctx context.Context, r pestr.Regressor, m *pestr.Model, g pestr.Grid, fitted []float64,
) (halves, bands []float64, err error) {
	scale := func(r pestr.Regressor, g pestr.Grid) float64 {
		c, e := r.CalibrateScale(ctx, g)
		if rank := new(pestr.RankError); e != nil && !errors.Is(e, pestr.ErrUnidentified) && !errors.As(e, &rank) {
			err = e
		}
		if e != nil || c.StdErr[0] > c.Theta[0]/3 {
			return math.NaN()
		}
		return c.Theta[0]
	}

	// The halves share the middle frame, if there is one.
	k, frames, pixels := min(m.K(), 2000), len(g.T), len(g.U)/len(g.T)
	origin := r.Origin
	r.Select = pestr.Fixed(k)
	for _, part := range [][2]int{{0, (frames + 1) / 2}, {frames / 2, frames}} {
		r.Origin = g.T[part[0]]
		halves = append(halves,
			scale(r, pestr.Grid{Axes: g.Axes, T: g.T[part[0]:part[1]], U: g.U[part[0]*pixels : part[1]*pixels]}))
	}

	// Split the decaying modes by their cumulative energy in the first frame, and keep equal eigenvalues together.
	energy, lambda, op := make([]float64, k), m.Eigenvalues(), r.Operator
	for j, a := range m.Coefficients()[:k] {
		if lambda[j] > 0 {
			energy[j] = a * a * math.Exp(-2*lambda[j]*(g.T[0]-origin))
		}
	}
	floats.CumSum(energy, energy)
	r.Origin = g.T[0]
	for b, lo := 1, 0; b <= 3; b++ {
		hi, _ := slices.BinarySearch(energy, energy[k-1]*float64(b)/3)
		for hi = min(max(hi, lo)+1, k); hi < k && (lambda[hi] == lambda[hi-1] || b == 3); {
			hi++
		}
		bands = append(bands, math.NaN())
		if hi > lo {
			r.Operator, r.Select = skipping(op, lo), pestr.Fixed(hi-lo)
			only, e := isolate(ctx, r, g, fitted)
			if rank := new(pestr.RankError); e == nil {
				bands[b-1] = scale(r, only)
			} else if !errors.As(e, &rank) {
				return nil, nil, e
			}
		}
		lo = hi
	}
	return halves, bands, err
}

// isolate returns g less the part of the fitted values that r's modes cannot represent. That part belongs to the other
// bands, and would otherwise count as noise.
func isolate(ctx context.Context, r pestr.Regressor, g pestr.Grid, fitted []float64) (pestr.Grid, error) {
	part, err := r.Fit(ctx, pestr.Grid{Axes: g.Axes, T: g.T, U: fitted})
	if err != nil {
		return g, err
	}
	rest, err := part.Residuals(ctx, pestr.Grid{Axes: g.Axes, T: g.T, U: fitted})
	if err == nil {
		g.U = floats.SubTo(rest, g.U, rest)
	}
	return g, err
}

// skipping returns op without its first skip modes. The basis of op must be a pestr.Tensor.
func skipping(op pestr.Operator, skip int) pestr.Operator {
	return pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
		b, err := op.Eigenpairs(ctx, skip+k)
		if err != nil {
			return nil, err
		}
		return laterModes{b.(pestr.Tensor), skip}, nil
	})
}

// laterModes is a tensor-product basis without its first skip modes.
type laterModes struct {
	pestr.Tensor
	skip int
}

func (b laterModes) Eigenvalues() []float64 { return b.Tensor.Eigenvalues()[b.skip:] }

func (b laterModes) Eval(dst, x []float64) {
	all := make([]float64, b.skip+len(dst))
	b.Tensor.Eval(all, x)
	copy(dst, all[b.skip:])
}

func (b laterModes) Factors() ([]pestr.Basis, [][]int) {
	factors, index := b.Tensor.Factors()
	for a := range index {
		index[a] = index[a][b.skip:]
	}
	return factors, index
}
