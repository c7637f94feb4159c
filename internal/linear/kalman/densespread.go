package kalman

import (
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A denseSpread is a gap that has been narrowed to one time. Given the coefficients β, the state then has the
// covariance P − PNP, and its mean is linear in them, with the slopes −(x + rP).
type denseSpread struct {
	*denseSpreads
	gap
	start Map // of the initial amplitudes, if Dynamics.Start gives those
}

// A spreadSpace holds the matrices of a denseSpread.
type spreadSpace struct{ p, x, r, n kernel.Buffer }

// spread answers a query within a gap, which it leaves as it is.
func (s *denseSpreads) spread(g gap, q Query, space *spreadSpace) (_ Spread, err error) {
	if elapsed := q.Time - s.time(g.frames-1); elapsed > 0 {
		since, err := s.transition(nil, elapsed)
		if err != nil {
			return nil, err
		}
		g.p, g.x = copyTo(&space.p, g.p), copyTo(&space.x, g.x)
		since.predict(g.p)
		since.forward(g.x)
	}
	if g.n.Rows > 0 {
		until, err := s.transition(nil, s.time(g.frames)-q.Time)
		if err != nil {
			return nil, err
		}
		g.adjoint = adjoint{copyTo(&space.r, g.r), copyTo(&space.n, g.n)}
		g.stepBack(until)
	}
	spread := &denseSpread{denseSpreads: s, gap: g}
	if s.Start != nil && s.initials() > 0 {
		if spread.start, err = s.Start(q.Time); err != nil {
			return nil, err
		}
	}
	if l := s.layout(); q.Rows > 2*(l.width+s.Covariates) {
		return spread.tabulate(l.modes + s.Covariates + l.width - l.drift), nil
	}
	return spread, nil
}

// project returns, for each row of weights g, its part h that weighs the state, hP, and its slope by each coefficient
// that has not faded.
func (s *denseSpread) project(g kernel.Mat) (h, hp, slopes kernel.Mat) {
	l, known := s.layout(), s.gap.filtered
	modes, local := g.ColRange(0, l.modes), g.ColRange(l.modes+s.Covariates, g.Cols)
	h, hp = kernel.Reuse(g.Rows, l.width), kernel.Reuse(g.Rows, l.width)
	h.ColRange(0, l.modes).Copy(modes)
	h.ColRange(l.drift, l.width).Copy(local)
	s.multiply(hp, 1, modes, known.p.RowRange(0, l.modes), full)
	s.multiplySparse(hp, local, known.p.RowRange(l.drift, l.width))

	terms := s.Size() - known.faded
	slopes = kernel.New(g.Rows, terms)
	s.multiply(slopes, -1, h, known.x.RowRange(0, terms).T(), full)
	if s.r.Rows > 0 {
		s.multiply(slopes, -1, hp, s.r.RowRange(0, terms).T(), full)
	}
	if s.Start != nil && s.initials() > 0 {
		carried := modes.Clone()
		s.start.T().Apply(carried)
		slopes.ColRange(0, l.modes).Add(carried)
	}
	width := s.Columns.Width()
	for n := range g.Rows {
		for term := s.initials(); term < width; term++ {
			slopes.Row(n)[term-known.faded] += modes.At(n, s.Columns.Mode[s.dense.terms[term]])
		}
		floats.Add(slopes.Row(n)[width-known.faded:], g.Row(n)[l.modes:][:s.Covariates])
	}
	return h, hp, slopes
}

// multiplySparse adds a·b to dst. A place that is a site weighs just its own terms, so many rows of a are all but zero.
func (s *System) multiplySparse(dst, a, b kernel.Mat) {
	const few = 2 // a drift and a constant
	var dense []int
	for n := range a.Rows {
		row := a.Row(n)
		if floats.Count(func(v float64) bool { return v != 0 }, row) > few {
			dense = append(dense, n)
			continue
		}
		for _, j := range indices.Where(len(row), func(j int) bool { return row[j] != 0 }) {
			kernel.Axpy(dst.Row(n), row[j], b.Row(j))
		}
	}
	product := s.product(a.Gather(dense), b)
	for i, n := range dense {
		floats.Add(dst.Row(n), product.Row(i))
	}
}

// coefficientCovariance returns the covariance of the coefficients that have not faded.
func (s *denseSpread) coefficientCovariance() kernel.Mat {
	return s.coefficients.Slice(s.gap.faded, s.Size(), s.gap.faded, s.Size())
}

// Variances implements Spread.
func (s *denseSpread) Variances(dst []float64, g kernel.Mat, scratch *kernel.Buffer) {
	h, hp, slopes := s.project(g)
	defer kernel.Recycle(h.Data)
	defer kernel.Recycle(hp.Data)
	for n := range g.Rows {
		dst[n] += kernel.Dot(h.Row(n), hp.Row(n))
	}
	if s.n.Rows > 0 {
		s.eachStrip(g.Rows, 2*strip, float64(g.Rows)*float64(len(s.n.Data))/2, func(lo, hi int) {
			addQuadraticForms(dst[lo:hi], -1, hp.RowRange(lo, hi), s.n, new(kernel.Buffer))
		})
	}
	addQuadraticForms(dst, 1, slopes, s.coefficientCovariance(), scratch)
}

// A table is a Spread as the covariance of all that a row of weights can take in. It pays for many rows.
type table struct{ covariance kernel.Mat }

func (s *denseSpread) tabulate(weights int) table {
	h, hp, slopes := s.project(kernel.Identity(weights))
	if s.n.Rows > 0 {
		s.multiply(h, -1, hp, s.n, full)
	}
	covariance := kernel.New(weights, weights)
	s.multiply(covariance, 1, h, hp.T(), symmetric)
	s.multiply(covariance, 1, s.product(slopes, s.coefficientCovariance()), slopes.T(), symmetric)
	covariance.Mirror()
	return table{covariance}
}

// Variances implements Spread.
func (t table) Variances(dst []float64, g kernel.Mat, scratch *kernel.Buffer) {
	addQuadraticForms(dst, 1, g, t.covariance, scratch)
}
