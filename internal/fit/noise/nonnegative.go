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

// nonNegative returns the model nearest to m, in standard errors, whose mean is not
// negative at any reading. It is a cutting-plane method: each round adds the worst
// readings as constraints, and finds the shortest move that meets all so far.
func nonNegative(ctx context.Context, m *fitted.Model, weighed *design.Sample) (*fitted.Model, error) {
	const maxRounds = 200 // a handful are usual, and dozens for an image that is mostly dark
	var (
		cuts lsq.Halfspaces
		move []float64 // in the coordinates of Estimate.Whiten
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
			normal, bound, err := cut(current, weighed, reading, mean.Data[reading], move)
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

// numericalError returns how far from a true zero the mean of a model may be, over the largest reading.
func numericalError(m *fitted.Model) float64 {
	const rounding, unprobed = 1e-12, 10 // a response may be further off than where its error was measured
	if !m.Evolution.Responds() {
		return rounding
	}
	return unprobed * max(m.Evolution.Error, m.Evolution.Miss, 1e-6)
}

// worstNegative returns the most negative reading in each of some stretches of the
// sample, since neighbours would all make the same cut.
func worstNegative(mean kernel.Mat, weighed *design.Sample, tolerance float64) []int {
	const stretches = 32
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

// cut returns the halfspace of the moves that lift a reading's mean above zero. The
// model is at the given move, which is nil for none.
func cut(
	m *fitted.Model, weighed *design.Sample, reading int, mean float64, move []float64,
) (normal []float64, bound float64, err error) {
	const margin = 0.01 // standard errors, so that its neighbours come up too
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
