package frap

import (
	"errors"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
)

// keyFrames returns a dozen or so of some times, from whose values any sum of decaying exponentials can be interpolated
// at all of them, and the matrix that does so, with a row for each time. Negative times, which precede the bleach, get
// rows of zeros. It is an interpolative decomposition, by Gram–Schmidt with pivoting, of a table of e^(−λt).
func keyFrames(times []float64) (keys []float64, interpolation kernel.Mat) {
	const rates, beyond, tolerance = 96, 100, 3e-4 // in the table; their reach past what the times resolve
	first, _ := slices.BinarySearch(times, 0)
	after := times[first:]
	shortest, longest := after[1]-after[0], after[len(after)-1]
	lambdas := floats.LogSpan(make([]float64, rates), 1/(beyond*longest), beyond/shortest)
	table, ones := kernel.New(len(times), rates), slices.Repeat([]float64{1}, rates)
	for f := first; f < len(times); f++ {
		kernel.Decay(table.Row(f), ones, times[f], lambdas)
	}
	left, norms := table.Clone(), make([]float64, len(times))
	var pivots []int
	for {
		for f := range norms {
			norms[f] = floats.Norm(left.Row(f), 2)
		}
		pivot := floats.MaxIdx(norms)
		if norms[pivot] < tolerance {
			break
		}
		direction := floats.ScaleTo(make([]float64, rates), 1/norms[pivot], left.Row(pivot))
		for f := range norms {
			kernel.Axpy(left.Row(f), -kernel.Dot(left.Row(f), direction), direction)
		}
		pivots, keys = append(pivots, pivot), append(keys, times[pivot])
	}
	var weights mat.Dense
	_ = weights.Solve(table.Gather(pivots).Dense().T(), table.Dense().T()) // the pivots are independent to the tolerance
	return keys, kernel.View(&weights).T().Clone()
}

// A reduction is a record boiled down to what it says of a recovery: for each pattern, as many independent readings of
// unit variance as there are key frames. The work of a fit then does not grow with the frames.
type reduction struct {
	keys     []float64    // the times of the key frames
	bands    []band       // which may cover only some patterns
	mixes    []kernel.Mat // for each band, the matrix that takes a pattern's values in the key frames to its readings
	readings []float64    // pattern by pattern
	rest     float64      // the part of the deviance that no recovery can change
}

// reduce returns the reduction of a record in which the recovery has the given brightness in each frame.
func (r record) reduce(bands []band, brightness []float64) (*reduction, error) {
	keys, courses := keyFrames(r.times)
	for f, b := range brightness {
		floats.Scale(b, courses.Row(f))
	}
	reduced := &reduction{keys: keys, bands: bands}
	for _, b := range bands {
		// With the whitened courses factored as QR, the readings are Qᵀy and their mix is R.
		readings, white, deviance := r.whitened(b, courses)
		var cholesky mat.Cholesky
		if !cholesky.Factorize(mat.NewSymDense(len(keys), kernel.Product(white.T(), white).Data)) {
			return nil, errors.New("the frames cannot be told from each other; check their times and the dark level")
		}
		var mix mat.TriDense
		var projected mat.Dense
		cholesky.UTo(&mix)
		if err := mix.SolveTo(&projected, true, kernel.Product(white.T(), readings).Dense()); err != nil {
			return nil, err
		}
		kept := kernel.View(&projected).T().Clone()
		reduced.mixes, reduced.readings = append(reduced.mixes, kernel.View(&mix)), append(reduced.readings, kept.Data...)
		reduced.rest += deviance + sumOfSquares(readings) - sumOfSquares(kept)
	}
	return reduced, nil
}

// design returns the reduced readings of each of some shapes, one to a row. The shapes are given by their amplitudes in
// the modes, which view takes to patterns, and which the factors multiply in each key frame.
func (r *reduction) design(shapes, view, factors kernel.Mat) kernel.Mat {
	const block = 16 // patterns, whose rows stay in cache
	keys, column := len(r.keys), 0
	design, rows := kernel.New(shapes.Rows, len(r.readings)), kernel.New(block*keys, view.Cols)
	for n, b := range r.bands {
		mixed := kernel.Product(r.mixes[n], factors)
		for lo := b.lo; lo < b.hi; lo += block {
			count := keys * min(block, b.hi-lo)
			for i := range count {
				kernel.Mul(rows.Row(i), view.Row(lo+i/keys), mixed.Row(i%keys))
			}
			kernel.Gemm(design.ColRange(column, column+count), 1, shapes, rows.RowRange(0, count).T())
			column += count
		}
	}
	return design
}
