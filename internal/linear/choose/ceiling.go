package choose

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
)

// The most modes that a search reaches by itself.
const (
	maxDenseModes = 2048  // a few seconds for a dense factor
	maxCheapModes = 16384 // on an orthogonal grid
)

// A ceiling bounds the modes that one round of a search may use.
type ceiling[C any] interface {
	// raise returns the next ceiling after a crowded round, and false if there is none.
	raise(ctx context.Context, src Source, r round) (next C, ok bool, err error)
}

// A round is how a search went under a ceiling.
type round struct {
	system *System

	// crowded marks each bound of the ceiling that the choice came too close to.
	// It is nil if the ceiling is the caller's, and so cannot rise.
	crowded []bool
}

// grow is the loop behind every automatic ceiling. It repeats a search under higher
// and higher ceilings, until one leaves room to spare or can rise no further.
func grow[C ceiling[C]](ctx context.Context, src Source, first C, search func(C) (round, error)) error {
	for ceiling := first; ; {
		r, err := search(ceiling)
		if err != nil || !slices.Contains(r.crowded, true) {
			return err
		}
		next, ok, err := ceiling.raise(ctx, src, r)
		if err != nil || !ok {
			return err
		}
		ceiling = next
	}
}

// count is a ceiling on the number of modes, in order of eigenvalue.
type count int

// firstCount returns the caller's ceiling, or for 0 the first automatic one.
func firstCount(maxK int, r Record) count {
	if maxK > 0 {
		return count(maxK)
	}
	return count(r.FirstCeiling())
}

// raise doubles the count, so that all rounds together cost little more than the last.
func (c count) raise(ctx context.Context, src Source, r round) (count, bool, error) {
	if r.system.obstacle() != "" {
		return c, false, nil
	}
	return c.doubled(ctx, src)
}

// doubled returns twice the count, or as near as the limits allow, and whether that is any more.
func (c count) doubled(ctx context.Context, src Source) (count, bool, error) {
	next := min(2*c, maxCheapModes)
	if next > maxDenseModes && next > c {
		cheap, err := src.Cheap(ctx, int(next))
		if err != nil {
			return c, false, err
		}
		if !cheap {
			next = maxDenseModes
		}
	}
	return next, next > c, nil
}

// MoreModes returns the next number of modes for a search within a scope, or the same if there can be no more.
func MoreModes(ctx context.Context, src Source, scope Scope, modes int) (int, error) {
	if scope.Exact || 2*float64(modes) > src.Record().N {
		return modes, nil
	}
	if scope.Most > 0 {
		return max(min(2*modes, scope.Most), modes), nil
	}
	next, _, err := count(modes).doubled(ctx, src)
	return max(int(next), modes), err
}

// ceilingWarning is for a choice that would have liked more modes. The obstacle
// is empty if only the ceiling kept them out.
func ceilingWarning(selector, cutoff, obstacle string) fault.Warning {
	remedy := "Raise MaxK, and check that the operator suits the data."
	if obstacle != "" {
		remedy = "No more could be tried, because " + obstacle + "."
	}
	return fault.Warn(fault.WarnCeiling, "%s stopped at the end of the modes that it could use, with %s, "+
		"so the field may have finer detail. %s", selector, cutoff, remedy)
}
