package frap

import (
	"errors"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
)

// keyFrames chooses a dozen or so of the times as keys, such that any sum of decaying exponentials can be interpolated
// at all the times from its values at the keys. It returns the keys and the times×keys matrix of that interpolation.
// Negative times, which precede the bleach, get rows of zeros. The method is an interpolative decomposition of a table
// of e^(−λt), by Gram–Schmidt with pivoting.
func keyFrames(times []float64) (keys []float64, interpolation kernel.Mat) {
	const (
		columns   = 96   // the number of rates λ in the table, spaced evenly in log λ
		beyond    = 100  // the factor by which the rates reach past those that the times resolve
		tolerance = 3e-4 // the norm of the greatest residual row at which to stop
	)
	first, _ := slices.BinarySearch(times, 0)
	after := times[first:]
	shortest, longest := after[1]-after[0], after[len(after)-1]
	lambdas := floats.LogSpan(make([]float64, columns), 1/(beyond*longest), beyond/shortest)
	table, ones := kernel.New(len(times), columns), slices.Repeat([]float64{1}, columns)
	for f := first; f < len(times); f++ {
		kernel.Decay(table.Row(f), ones, times[f], lambdas)
	}

	// Take the row with the greatest residual as the next key, and project it out of every row.
	residual, norms := table.Clone(), make([]float64, len(times))
	var pivots []int
	for {
		for f := range norms {
			norms[f] = floats.Norm(residual.Row(f), 2)
		}
		pivot := floats.MaxIdx(norms)
		if norms[pivot] < tolerance {
			break
		}
		direction := floats.ScaleTo(make([]float64, columns), 1/norms[pivot], residual.Row(pivot))
		for f := range norms {
			kernel.Axpy(residual.Row(f), -kernel.Dot(residual.Row(f), direction), direction)
		}
		pivots, keys = append(pivots, pivot), append(keys, times[pivot])
	}

	// Solve table ≈ interpolation·table[pivots] by least squares.
	var weights mat.Dense
	_ = weights.Solve(table.Gather(pivots).Dense().T(), table.Dense().T()) // the pivots are independent to the tolerance
	return keys, kernel.View(&weights).T().Clone()
}

// A reduction holds the sufficient statistics of a timeSeries for any recovery: for each pattern, as many independent
// readings of unit variance as there are key frames. The cost of a fit then does not grow with the number of frames.
type reduction struct {
	keys     []float64    // the times of the key frames
	bands    []band       // the bands, which need not cover all the patterns
	rFactors []kernel.Mat // for each band, the keys×keys matrix R that takes a pattern's key values to its readings
	readings []float64    // the reduced readings, pattern by pattern
	rest     float64      // the part of the deviance that no recovery can change
}

// reduce returns the reduction of the series over some bands. The recovery is multiplied in each frame by its
// brightness, which is the fading g.
func (r timeSeries) reduce(bands []band, brightness []float64) (*reduction, error) {
	keys, timeBasis := keyFrames(r.times)
	for f, b := range brightness {
		floats.Scale(b, timeBasis.Row(f))
	}
	reduced := &reduction{keys: keys, bands: bands}
	for _, b := range bands {
		// With the whitened time basis factored as W = QR, the whitened readings y reduce to Qᵀy = R⁻ᵀWᵀy. R is the Cholesky
		// factor of WᵀW.
		readings, white, deviance := r.whitened(b, timeBasis)
		var cholesky mat.Cholesky
		if !cholesky.Factorize(mat.NewSymDense(len(keys), kernel.Product(white.T(), white).Data)) {
			return nil, errors.New("the frames cannot be told from each other; check their times and the dark level")
		}
		var rFactor mat.TriDense
		var projected mat.Dense
		cholesky.UTo(&rFactor)
		if err := rFactor.SolveTo(&projected, true, kernel.Product(white.T(), readings).Dense()); err != nil {
			return nil, err
		}
		kept := kernel.View(&projected).T().Clone()
		reduced.rFactors = append(reduced.rFactors, kernel.View(&rFactor))
		reduced.readings = append(reduced.readings, kept.Data...)
		reduced.rest += deviance + sumOfSquares(readings) - sumOfSquares(kept)
	}
	return reduced, nil
}

// design returns the components×readings matrix of the reduced readings that each component of the bleach would give.
// For component c, pattern p and key i, the entry is
//
//	Σ_k components[c, k]·toPatterns[p, k]·(R·factors)[i, k],
//
// where k runs over the modes, R belongs to the band of p, and factors is the keys×modes matrix of the modes' decay.
func (r *reduction) design(components, toPatterns, factors kernel.Mat) kernel.Mat {
	const block = 16 // how many patterns are done at once, so that their rows stay in cache
	keys, column := len(r.keys), 0
	design, rows := kernel.New(components.Rows, len(r.readings)), kernel.New(block*keys, toPatterns.Cols)
	for n, b := range r.bands {
		mixed := kernel.Product(r.rFactors[n], factors)
		for lo := b.lo; lo < b.hi; lo += block {
			count := keys * min(block, b.hi-lo)
			for i := range count {
				kernel.Mul(rows.Row(i), toPatterns.Row(lo+i/keys), mixed.Row(i%keys))
			}
			kernel.Gemm(design.ColRange(column, column+count), 1, components, rows.RowRange(0, count).T())
			column += count
		}
	}
	return design
}
