package pestr

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Data is a set of readings of the field: [Points], [Series], [Grid] or [Averages]. The
// same readings give the same fit in each layout, but the more structure a
// layout has, the faster it is.
//
// NaN in U marks a missing reading. A place with no reading at all may lie
// outside the domain, so an image can cover a region of any shape. Times need
// not be in order. The library neither changes nor keeps the data.
type Data interface {
	// layout checks the shapes and coordinates, and returns the readings in their internal form, with the covariates
	// still to be checked and added. The sample has no values if U is nil.
	layout() (*design.Sample, []Covariate, error)
}

// Points holds readings that each have their own place and time.
type Points struct {
	X mat.Matrix // n×d
	T []float64
	U []float64

	// Weights may be nil. A weight of 2 equals a repeated row, a weight of ½
	// marks a reading with twice the variance, and 0 drops it.
	Weights []float64

	Covariates []Covariate

	// StdDev, if not nil, is the standard deviation of each reading, up to a common factor, which is
	// [Model.Noise]. Unlike a weight, it never counts as more readings.
	StdDev []float64

	// Exposure, if not nil, multiplies the mean of each count under [Poisson] noise,
	// as the time or the area of counting does.
	Exposure []float64
}

// Series holds readings at fixed sites, such as sensors, at common times.
type Series struct {
	Sites mat.Matrix // sites×d
	T     []float64
	U     mat.Matrix // times×sites

	Covariates []Covariate

	StdDev   []float64 // the standard deviation at each site, as in Points; may be nil
	Exposure []float64 // as in Points, for each time or for each element of U, row by row
}

// Grid holds frames on a rectangular grid, such as images. The axes need not be
// evenly spaced.
type Grid struct {
	Axes [][]float64
	T    []float64
	U    []float64 // time varies slowest, then Axes[0]; the last axis fastest

	Covariates []Covariate

	Exposure []float64 // as in Points, for each time or for each element of U
}

// Averages holds readings that are means over an area or a period, such as those of a
// district or of a passive sampler. Reading i is Σ Weights[j]·u(X[j], T[j]), over the
// rows j that have Reading[j] = i. The functions operators.Means and AppendMean make such rows.
type Averages struct {
	X          mat.Matrix // rows×d
	T, Weights []float64  // nil Weights give the plain mean of each reading's rows
	Reading    []int
	U          []float64

	StdDev     []float64 // of each reading, as in Points; may be nil
	Covariates []Covariate
}

// Covariate is a quantity that adds to the readings in proportion to an unknown
// coefficient, which is fitted jointly with the field.
type Covariate struct {
	Name   string
	Values []float64 // one for each element of U, in its order; row by row for a Series
}

const (
	// maxReadings is the most readings or coordinates in one call, which take 64 GiB.
	maxReadings = 1 << 33

	// maxCovariates is the most covariates. Each is a further column of the least-squares problem.
	maxCovariates = 1024
)

// adaptData converts data to its internal form, covariates included. It makes every check that needs neither the
// operator nor a full pass over U.
func adaptData(data Data) (*design.Sample, error) {
	if fault.IsNil(data) {
		return nil, fault.New(ErrNoData, "the data is nil; pass Points, a Series or a Grid")
	}
	sample, covariates, err := data.layout()
	if err != nil {
		return nil, err
	}
	if len(covariates) > maxCovariates {
		return nil, fault.New(ErrTooLarge, "%d covariates, and the limit is %d", len(covariates), maxCovariates)
	}
	for j, c := range covariates {
		values, err := c.matrix(fmt.Sprintf("Covariates[%d]", j), sample)
		if err != nil {
			return nil, err
		}
		sample = sample.WithCovariate(cmp.Or(c.Name, fmt.Sprintf("covariate %d", j)), values)
	}
	return sample, nil
}

// matrix checks the covariate's values, and returns them in the shape of the sample's U. They must be finite except
// where U is missing. field names the covariate in errors.
func (c Covariate) matrix(field string, s *design.Sample) (kernel.Mat, error) {
	rows, cols := s.Shape()
	if len(c.Values) != rows*cols {
		return kernel.Mat{}, fault.New(ErrShape,
			"%s has %d values; give one for each of the %d elements of U", field, len(c.Values), rows*cols)
	}
	for i, v := range c.Values {
		if !fault.Finite(v) && (!s.HasU() || s.Present(i/cols, i%cols)) {
			return kernel.Mat{}, notFinite(field+".Values", i, v)
		}
	}
	return kernel.Wrap(c.Values, rows, cols), nil
}

func (p Points) layout() (*design.Sample, []Covariate, error) {
	x, err := adaptCoordinates("X", p.X)
	if err != nil {
		return nil, nil, err
	}
	err = cmp.Or(
		checkColumn("T", p.T, x.Rows),
		checkOptionalColumn("U", p.U, x.Rows),
		checkOptionalColumn("Weights", p.Weights, x.Rows),
		checkWeights(p.Weights),
		checkTimes(p.T),
	)
	if err != nil {
		return nil, nil, err
	}
	sample := &design.Sample{Scattered: true, Sites: x, T: p.T, Weights: p.Weights}
	if p.U != nil {
		sample = sample.WithU(kernel.Wrap(p.U, 1, len(p.U)))
	}
	return sample, p.Covariates, cmp.Or(setStdDev(sample, p.StdDev), setExposure(sample, p.Exposure))
}

func (s Series) layout() (*design.Sample, []Covariate, error) {
	sites, err := adaptCoordinates("Sites", s.Sites)
	if err != nil {
		return nil, nil, err
	}
	if err := checkSize(float64(len(s.T)) * float64(sites.Rows)); err != nil {
		return nil, nil, err
	}
	sample := &design.Sample{Sites: sites, T: s.T}
	if !fault.IsNil(s.U) {
		if rows, cols := s.U.Dims(); rows != len(s.T) || cols != sites.Rows {
			return nil, nil, fault.New(ErrShape, "U is %d×%d, but there are %d times and %d sites; "+
				"give a row for each time and a column for each site", rows, cols, len(s.T), sites.Rows)
		}
		sample = sample.WithU(kernel.View(s.U))
	}
	return sample, s.Covariates, cmp.Or(checkTimes(s.T), setStdDev(sample, s.StdDev), setExposure(sample, s.Exposure))
}

func (g Grid) layout() (*design.Sample, []Covariate, error) {
	if len(g.Axes) == 0 {
		return nil, nil, fault.New(ErrNoData, "the Grid has no Axes; give the coordinates along each")
	}
	size := float64(len(g.T))
	for a, axis := range g.Axes {
		if len(axis) == 0 {
			return nil, nil, fault.New(ErrNoData, "Axes[%d] is empty; give at least one coordinate", a)
		}
		if err := checkFinite(fmt.Sprintf("Axes[%d]", a), axis); err != nil {
			return nil, nil, err
		}
		size *= float64(len(axis))
	}
	if g.U != nil && float64(len(g.U)) != size {
		return nil, nil, fault.New(ErrShape, "U has %d values, but T and Axes call for %.0f; "+
			"give one for each time and grid point, NaN if missing", len(g.U), size)
	}
	if err := checkSize(size); err != nil {
		return nil, nil, err
	}
	sample := &design.Sample{Axes: g.Axes, T: g.T}
	if g.U != nil {
		sample = sample.WithU(kernel.Wrap(g.U, len(g.T), sample.Places()))
	}
	return sample, g.Covariates, cmp.Or(checkTimes(g.T), setExposure(sample, g.Exposure))
}

func (a Averages) layout() (*design.Sample, []Covariate, error) {
	// The rows of X and T are the quadrature nodes of the means, and are checked as Points are.
	nodes, _, err := Points{X: a.X, T: a.T}.layout()
	if err != nil {
		return nil, nil, err
	}
	if len(a.Reading) != len(a.T) {
		return nil, nil, fault.New(ErrShape,
			"X has %d rows but Reading has %d values; give one for each row", len(a.T), len(a.Reading))
	}
	if err := cmp.Or(checkOptionalColumn("Weights", a.Weights, len(a.T)), checkFinite("Weights", a.Weights)); err != nil {
		return nil, nil, err
	}
	readings := len(a.U)
	if a.U == nil { // count the readings by their highest index; there cannot be more of them than rows
		readings = min(max(slices.Max(a.Reading), 0), len(a.T)-1) + 1
	}
	averages, err := design.NewAverages(nodes, a.Weights, a.Reading, readings)
	if err != nil {
		return nil, nil, exportError(err)
	}
	sample := averages.Sample()
	if a.U != nil {
		sample = sample.WithU(kernel.Wrap(a.U, 1, len(a.U)))
	}
	return sample, a.Covariates, setStdDev(sample, a.StdDev)
}

// adaptCoordinates checks that m, which has a row of coordinates for each place, is finite and neither empty nor
// too large, and returns a view of it. field names m in errors.
func adaptCoordinates(field string, m mat.Matrix) (kernel.Mat, error) {
	var rows, cols int
	if !fault.IsNil(m) {
		rows, cols = m.Dims()
	}
	if rows == 0 || cols == 0 {
		return kernel.Mat{}, fault.New(ErrNoData, "%s is empty; give a row of coordinates for each place", field)
	}
	if err := checkSize(float64(rows) * float64(cols)); err != nil {
		return kernel.Mat{}, err
	}
	x := kernel.View(m)
	for i := range rows {
		for _, v := range x.Row(i) {
			if !fault.Finite(v) {
				return kernel.Mat{}, notFinite(field, i, v)
			}
		}
	}
	return x, nil
}

// checkSize returns an error if a count of values is past maxReadings, or past what this platform can address. The
// count is a float64 so that a product of lengths cannot overflow.
func checkSize(readings float64) error {
	if limit := min(maxReadings, math.MaxInt/8); readings > float64(limit) {
		return fault.New(ErrTooLarge, "%.0f values in one call, and the limit is %d; work in batches", readings, limit)
	}
	return nil
}

// checkColumn returns an error unless the named field has one value for each of the rows of X.
func checkColumn(field string, values []float64, rows int) error {
	if len(values) != rows {
		return fault.New(ErrShape, "X has %d rows but %s has %d values; give one for each row", rows, field, len(values))
	}
	return nil
}

// checkOptionalColumn is checkColumn for a field that may be nil.
func checkOptionalColumn(field string, values []float64, rows int) error {
	if values == nil {
		return nil
	}
	return checkColumn(field, values, rows)
}

// checkWeights returns a DataError for a weight that is negative or not finite.
func checkWeights(weights []float64) error {
	if err := checkFinite("Weights", weights); err != nil {
		return err
	}
	if i := slices.IndexFunc(weights, func(w float64) bool { return w < 0 }); i >= 0 {
		return exportError(fault.Data(ErrWeight, "Weights", i, weights[i], "is %g; use 0 to drop a reading", weights[i]))
	}
	return nil
}

// checkTimes returns an error if there are no times, or if one is not finite.
func checkTimes(t []float64) error {
	if len(t) == 0 {
		return fault.New(ErrNoData, "T is empty; give at least one time")
	}
	return checkFinite("T", t)
}

// checkFinite returns a DataError for the first NaN or infinity in the named field.
func checkFinite(field string, values []float64) error {
	for i, v := range values {
		if !fault.Finite(v) {
			return notFinite(field, i, v)
		}
	}
	return nil
}

// notFinite returns the DataError for the value v, a NaN or an infinity, in a row of the named field.
func notFinite(field string, row int, v float64) error {
	return exportError(fault.NotFinite(field, row, v))
}
