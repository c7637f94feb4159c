package choose

import (
	"context"
	"math"
)

// LookAhead searches for signal above the number of modes that a selector tried. A criterion can level off under its
// first ceiling and still hide a fine pattern, such as stripes, further up. LookAhead returns a ceiling that would
// include the pattern, or 0 if BIC finds none.
//
// The source may hold residuals. most bounds the modes that its readings can resolve, and rows sets the cost: a dense
// factor of K modes takes rows·K² operations.
func LookAhead(ctx context.Context, src Source, tried, most, rows int) (int, error) {
	const (
		budget          = 2e10 // operations for a dense factor: under a second
		numericalGrowth = 2    // the ceiling over tried, for numerical modes in 2-D or more, which are costly
	)
	record := src.Record()
	tried = max(tried, record.FirstCeiling())
	supply, err := src.Modes(ctx, tried)
	if err != nil {
		return 0, err
	}
	ceiling := min(most, maxCheapModes)
	if supply.Basis.Errors != nil && supply.Basis.Dim > 1 {
		ceiling = min(ceiling, numericalGrowth*tried)
	}
	if dense := min(maxDenseModes/2, int(math.Sqrt(budget/float64(rows)))); ceiling > dense {
		cheap, err := src.Cheap(ctx, ceiling)
		if err != nil {
			return 0, err
		}
		if !cheap {
			ceiling = dense
		}
	}
	if ceiling <= tried {
		return 0, nil
	}
	path, err := Scores(ctx, src, ceiling, BIC)
	if err != nil || Best(path).K <= tried {
		return 0, err
	}
	return min(doubleCutoff(Best(path).K), ceiling), nil
}
