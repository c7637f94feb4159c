package kalman

import (
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A densePosterior is the Posterior of a denseEngine at one time, to which both ends of its interval have been moved.
// Given the coefficients β, the state has the covariance P − PNP. Its mean is linear in β, and the slope by each
// coefficient is −(x + rP), with the x and the r of that coefficient's term.
type densePosterior struct {
	*densePosteriors
	interval
	start Map // of the initial amplitudes to that time, if Dynamics.Start is set
}

// A posteriorSpace holds the memory of a densePosterior, for reuse by the next.
type posteriorSpace struct{ p, x, r, n kernel.Buffer }

// at returns the Posterior for a query whose time lies in an interval. It leaves the interval's matrices as they are.
func (s *densePosteriors) at(g interval, q Query, space *posteriorSpace) (_ Posterior, err error) {
	// Predict from the frame before.
	if elapsed := q.Time - s.time(g.frames-1); elapsed > 0 {
		since, err := s.transition(nil, elapsed)
		if err != nil {
			return nil, err
		}
		g.p, g.x = copyTo(&space.p, g.p), copyTo(&space.x, g.x)
		since.predictCovariance(g.p)
		since.predictState(g.x)
	}
	// Bring the adjoint back from the next frame, if there is one.
	if g.n.Rows > 0 {
		until, err := s.transition(nil, s.time(g.frames)-q.Time)
		if err != nil {
			return nil, err
		}
		g.adjoint = adjoint{copyTo(&space.r, g.r), copyTo(&space.n, g.n)}
		g.stepBack(until)
	}
	posterior := &densePosterior{densePosteriors: s, interval: g}
	if s.Start != nil && s.initials() > 0 {
		if posterior.start, err = s.Start(q.Time); err != nil {
			return nil, err
		}
	}
	// For many rows, it is cheaper to form the whole covariance once.
	if l := s.layout(); q.Rows > 2*(l.width+s.Covariates) {
		return posterior.tabulate(l.modes + s.Covariates + l.width - l.drift), nil
	}
	return posterior, nil
}

// project takes rows of weights g, as Posterior.Variances does. For each it returns the weights h on the state, hP, and
// the slopes of the smoothed value of that row by each coefficient whose term has not been dropped.
func (s *densePosterior) project(g kernel.Mat) (h, hp, slopes kernel.Mat) {
	l, known := s.layout(), s.interval.filterState
	modes, local := g.ColRange(0, l.modes), g.ColRange(l.modes+s.Covariates, g.Cols)
	h, hp = kernel.Reuse(g.Rows, l.width), kernel.Reuse(g.Rows, l.width)
	h.ColRange(0, l.modes).Copy(modes)
	h.ColRange(l.drift, l.width).Copy(local)
	s.multiply(hp, 1, modes, known.p.RowRange(0, l.modes), full)
	s.multiplySparse(hp, local, known.p.RowRange(l.drift, l.width))

	// A coefficient acts through the smoothed state, with the slope −h(x + rP)ᵀ.
	terms := s.Size() - known.dropped
	slopes = kernel.New(g.Rows, terms)
	s.multiply(slopes, -1, h, known.x.RowRange(0, terms).T(), full)
	if s.r.Rows > 0 {
		s.multiply(slopes, -1, hp, s.r.RowRange(0, terms).T(), full)
	}
	// It also acts directly, if it is an initial amplitude outside the state, a static amplitude, or a covariate's.
	if s.Start != nil && s.initials() > 0 {
		carried := modes.Clone()
		s.start.T().Apply(carried)
		slopes.ColRange(0, l.modes).Add(carried)
	}
	width := s.Columns.Width()
	for n := range g.Rows {
		for term := s.initials(); term < width; term++ {
			slopes.Row(n)[term-known.dropped] += modes.At(n, s.Columns.Mode[s.denseEngine.terms[term]])
		}
		floats.Add(slopes.Row(n)[width-known.dropped:], g.Row(n)[l.modes:][:s.Covariates])
	}
	return h, hp, slopes
}

// multiplySparse adds a·b to dst, and is quick for rows of a that are nearly all zero. The weights of a place that is
// itself a site are such a row.
func (s *System) multiplySparse(dst, a, b kernel.Mat) {
	const few = 2 // non-zero elements: a drift and a constant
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

// coefficientCovariance returns the covariance of the coefficients whose terms have not been dropped.
func (s *densePosterior) coefficientCovariance() kernel.Mat {
	return s.coefficients.Slice(s.interval.dropped, s.Size(), s.interval.dropped, s.Size())
}

// Variances implements Posterior. Each is hPhᵀ − (hP)N(hP)ᵀ + slopes·Cov(β)·slopesᵀ.
func (s *densePosterior) Variances(dst []float64, g kernel.Mat, scratch *kernel.Buffer) {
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

// A tabulatedPosterior is a Posterior held as one covariance matrix, with a row and a column for each weight.
type tabulatedPosterior struct{ covariance kernel.Mat }

// tabulate forms the covariance h(P − PNP)hᵀ + slopes·Cov(β)·slopesᵀ, for rows with the given number of weights.
func (s *densePosterior) tabulate(weights int) tabulatedPosterior {
	h, hp, slopes := s.project(kernel.Identity(weights))
	if s.n.Rows > 0 {
		s.multiply(h, -1, hp, s.n, full)
	}
	covariance := kernel.New(weights, weights)
	s.multiply(covariance, 1, h, hp.T(), symmetric)
	s.multiply(covariance, 1, s.product(slopes, s.coefficientCovariance()), slopes.T(), symmetric)
	covariance.Mirror()
	return tabulatedPosterior{covariance}
}

// Variances implements Posterior.
func (t tabulatedPosterior) Variances(dst []float64, g kernel.Mat, scratch *kernel.Buffer) {
	addQuadraticForms(dst, 1, g, t.covariance, scratch)
}
