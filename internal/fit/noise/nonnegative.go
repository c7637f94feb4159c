package noise

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// nonNegative returns the model nearest to m, in standard errors, whose predicted mean is not negative at any reading.
// It is a cutting-plane method: each round adds the most negative readings as linear constraints, and finds the
// shortest move of the coefficients that meets all the constraints so far.
func nonNegative(ctx context.Context, m *fitted.Model, weighed *design.Sample) (*fitted.Model, error) {
	const maxRounds = 200 // a handful are usual, and dozens for an image that is mostly dark
	var (
		cuts lsq.Halfspaces
		move []float64 // from m's coefficients, in the uncorrelated standard errors of Estimate.Whiten
	)
	for current, round := m, 0; round < maxRounds; round++ {
		mean, err := current.Predict(ctx, weighed)
		if err != nil {
			return nil, err
		}
		negative := worstNegative(mean, weighed, numericalError(m))
		if negative == nil {
			return current, nil
		}
		for _, reading := range negative {
			normal, bound, err := cuttingPlane(current, weighed, reading, mean.Data[reading], move)
			if err != nil {
				return nil, err
			}
			cuts.Add(normal, bound)
		}
		if move, err = cuts.Nearest(ctx); err != nil {
			return nil, err
		}
		if move == nil {
			break
		}
		current = m.Moved(m.Estimate.Unwhiten(move))
	}
	return nil, fault.New(fault.ErrConvergence, "no fit keeps the mean of the counts from going negative; "+
		"check the signs of the sources, the boundary data and the covariates")
}

// numericalError returns the error of a model's predictions, relative to the largest reading. A mean that is negative
// by less than that counts as zero.
func numericalError(m *fitted.Model) float64 {
	const (
		rounding = 1e-12 // the error of a plain sum of modes
		safety   = 10    // a response to a source may be further off than where its error was measured
	)
	if !m.Evolution.Responds() {
		return rounding
	}
	return safety * max(m.Evolution.Error, m.Evolution.SamplingError, 1e-6)
}

// worstNegative returns the flat indices of some readings whose mean is below −tolerance times the largest reading, or
// nil if there are none. It splits all such readings into consecutive runs, and takes the most negative of each, since
// neighbours would give nearly the same constraint.
func worstNegative(mean kernel.Mat, weighed *design.Sample, tolerance float64) []int {
	const stretches = 32 // the most runs, and so the most constraints that one round adds
	limit := -tolerance * weighed.Largest()
	var negative []int
	for r, c := range weighed.Readings() {
		if mean.At(r, c) < limit {
			negative = append(negative, r*mean.Cols+c)
		}
	}
	var worst []int
	for stretch := range slices.Chunk(negative, len(negative)/stretches+1) {
		worst = append(worst, slices.MinFunc(stretch, func(i, j int) int { return cmp.Compare(mean.Data[i], mean.Data[j]) }))
	}
	return worst
}

// cuttingPlane returns the constraint normal·z ≥ bound on the move z, under which the mean at a reading is above zero.
// The normal has unit length. m is the model after the given move, which is nil for none, and mean is its prediction of
// the reading.
func cuttingPlane(
	m *fitted.Model, weighed *design.Sample, reading int, mean float64, move []float64,
) (normal []float64, bound float64, err error) {
	const margin = 0.01 // standard errors above zero, so that neighbouring readings are lifted too
	r, c := weighed.Cell(reading)
	gradient, err := m.ReadingGradient(weighed, r, c)
	if err != nil {
		return nil, 0, err
	}
	normal = m.Estimate.Whiten(gradient)
	stdErr := max(floats.Norm(normal, 2), math.SmallestNonzeroFloat64)
	for j := range normal {
		normal[j] /= stdErr
	}
	bound = margin - mean/stdErr
	if move != nil {
		bound += floats.Dot(normal, move)
	}
	return normal, bound, nil
}
