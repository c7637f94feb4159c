package geometry

import (
	"math"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/num/cheb"
)

// Curve is a smooth edge, for s from 0 to 1.
type Curve func(s float64) r2.Vec

// A planeSeries is a polynomial curve, as a Chebyshev series for each coordinate.
type planeSeries [2]cheb.Series

// at returns the point of the curve at s in [0, 1].
func (c *planeSeries) at(s float64) r2.Vec { return r2.Vec{X: c[0].At(s), Y: c[1].At(s)} }

// Arc is a nearly straight part of an edge. The region lies to its left.
type Arc struct {
	From, To r2.Vec
	Edge     int // the edge's number, counted through all the loops as they were given

	bulge planeSeries // b(s), the displacement of the arc from its chord
	slope planeSeries // b′(s)
	sag   float64     // a bound on |b|; 0 for a straight arc
}

// Straight reports whether the arc is its chord.
func (a *Arc) Straight() bool { return a.sag == 0 }

// Chord returns the distance between the ends of the arc.
func (a *Arc) Chord() float64 { return Distance(a.To, a.From) }

// At returns the point and the derivative at s in [0, 1].
func (a *Arc) At(s float64) (p, tangent r2.Vec) {
	p, tangent = Between(a.From, a.To, s), r2.Sub(a.To, a.From)
	if a.Straight() {
		return p, tangent
	}
	return r2.Add(p, a.bulge.at(s)), r2.Add(tangent, a.slope.at(s))
}

// Near reports whether p is closer to the arc's chord than the length of that chord.
func (a *Arc) Near(p r2.Vec) bool { return segmentDistance(p, a.From, a.To) < a.Chord() }

// Turn returns the angle through which the arc turns to the left.
func (a *Arc) Turn() float64 {
	_, start := a.At(0)
	_, end := a.At(1)
	return Angle(start, end)
}

// FitArc approximates a curve by one arc of the given edge, by Chebyshev interpolation of its displacement from the
// chord. It reports whether the error is within noise and the arc is nearly straight.
func FitArc(c Curve, edge int, noise float64) (*Arc, bool) {
	const (
		degree    = 16   // of the interpolant
		overshoot = 1.2  // the factor by which the displacement may exceed its largest sample
		maxSag    = 0.1  // as a fraction of the chord
		maxTurn   = 0.45 // radians, so that a triangle on the arc stays well shaped
	)
	a := &Arc{From: c(0), To: c(1), Edge: edge}
	var offsets [2][degree + 1]float64
	for i := range degree + 1 {
		s := cheb.Node(i, degree)
		d := r2.Sub(r2.Sub(c(s), a.From), r2.Scale(s, r2.Sub(a.To, a.From)))
		offsets[0][i], offsets[1][i] = d.X, d.Y
		a.sag = max(a.sag, overshoot*Length(d))
	}
	if a.sag <= 2*noise {
		a.sag = 0
		return a, true
	}
	resolved := a.sag < maxSag*a.Chord()
	for i := range offsets {
		series := cheb.Fit(offsets[i][:])
		resolved = resolved && series.Tail() <= noise
		a.bulge[i] = series.Chop(noise / degree)
		a.slope[i] = a.bulge[i].Derivative()
	}
	return a, resolved && math.Abs(a.Turn()) < maxTurn
}

// Part returns the part of the arc from the parameter s0 to s1. Part(1, 0) is the arc reversed.
func (a *Arc) Part(s0, s1 float64) *Arc {
	const rounding = 1e-15 // the error of a point on an arc
	at := func(s float64) r2.Vec {
		p, _ := a.At(s0 + s*(s1-s0))
		return p
	}
	if a.Straight() {
		return &Arc{From: at(0), To: at(1), Edge: a.Edge}
	}
	part, _ := FitArc(at, a.Edge, rounding)
	return part
}

// flatSag is the sag below which an arc is not worth halving.
const flatSag = 1e-7

// touch reports whether two arcs come within tolerance of each other. It halves the more curved arc until the distance
// between the chords decides the question.
func touch(a, b *Arc, tolerance float64) bool {
	if segmentGap(a.From, a.To, b.From, b.To) > a.sag+b.sag+tolerance {
		return false
	}
	if a.sag < b.sag {
		a, b = b, a
	}
	if a.sag <= max(tolerance, flatSag) {
		return true
	}
	return touch(a.Part(0, 0.5), b, tolerance) || touch(a.Part(0.5, 1), b, tolerance)
}

// interiorAngle returns the angle of the region where in meets out.
func interiorAngle(in, out *Arc) float64 {
	_, arriving := in.At(1)
	_, leaving := out.At(0)
	return math.Pi - Angle(arriving, leaving)
}

// classify reports whether p lies on the arc, within tolerance, and whether it lies between the arc and its chord. A
// point on the chord counts as left of the chord.
func (a *Arc) classify(p r2.Vec, tolerance float64) (on, between bool) {
	if segmentDistance(p, a.From, a.To) > a.sag+tolerance {
		return false, false
	}
	if a.Straight() {
		return true, false
	}

	// Newton's method finds the point q of the arc that has the same projection on the chord as p.
	const steps = 6 // enough for an arc that is nearly straight
	chord := r2.Sub(a.To, a.From)
	along := r2.Dot(r2.Sub(p, a.From), chord) / r2.Norm2(chord)
	s := clamp(along)
	q, tangent := a.At(s)
	for range steps {
		s = clamp(s + r2.Dot(r2.Sub(p, q), chord)/r2.Dot(tangent, chord))
		q, tangent = a.At(s)
	}
	leftOfChord := LeftOf(a.From, a.To, p) >= 0
	leftOfArc := r2.Cross(chord, r2.Sub(p, q)) >= 0
	return Distance(p, q) <= tolerance, along > 0 && along < 1 && leftOfChord != leftOfArc
}
