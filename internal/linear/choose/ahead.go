package choose

import (
	"context"
	"math"
)

// LookAhead searches for signal above the modes that a selector tried. A criterion
// can be flat over its first ceiling and still hide a fine pattern, such as stripes,
// further up. It returns a ceiling that would take that in, or 0 if there is none.
//
// The source may hold residuals. most bounds the modes that its readings can resolve, and
// a factor of K modes takes rows·K² operations.
func LookAhead(ctx context.Context, src Source, tried, most, rows int) (int, error) {
	const (
		budget    = 2e10 // operations for a dense factor: under a second
		numerical = 2    // times the modes tried, since each is dear to compute
	)
	record := src.Record()
	tried = max(tried, record.FirstCeiling())
	supply, err := src.Modes(ctx, tried)
	if err != nil {
		return 0, err
	}
	ceiling := min(most, maxCheapModes)
	if supply.Basis.Errors != nil && supply.Basis.Dim > 1 {
		ceiling = min(ceiling, numerical*tried)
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
	return min(twice(Best(path).K), ceiling), nil
}
