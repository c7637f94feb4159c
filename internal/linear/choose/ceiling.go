package choose

import (
	"context"
	"errors"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
)

// The most modes that an automatic ceiling reaches.
const (
	maxDenseModes = 2048  // with a dense Gram matrix, which then takes a few seconds to factor
	maxCheapModes = 16384 // if Source.Cheap holds, as on a grid where the modes are orthogonal
)

// A ceiling bounds the modes that one round of a search may use.
type ceiling[C any] interface {
	// raise returns the next ceiling after a round that found this one too low, and false if it can rise no further.
	raise(ctx context.Context, src Source, r round) (next C, ok bool, err error)
}

// A round is the outcome of a search under one ceiling.
type round struct {
	system *System // the system of all the modes that the round tried

	// tooLow marks each bound of the ceiling that the choice came too close to. None is marked if the ceiling is the
	// caller's, and so cannot rise.
	tooLow []bool
}

// grow is the loop behind every automatic ceiling. It repeats a search under higher
// and higher ceilings, until one leaves room to spare or can rise no further. If the operator refuses
// the modes of a higher ceiling, the one before it stands.
func grow[C ceiling[C]](ctx context.Context, src Source, first C, search func(C) (round, error)) error {
	for ceiling, last, rounds := first, first, 0; ; rounds++ {
		r, err := search(ceiling)
		if rounds > 0 && errors.Is(err, fault.ErrTooLarge) { // the caller did not ask for that many modes
			_, err = search(last)
			return err
		}
		if err != nil || !slices.Contains(r.tooLow, true) {
			return err
		}
		next, ok, err := ceiling.raise(ctx, src, r)
		if err != nil || !ok {
			return err
		}
		ceiling, last = next, ceiling
	}
}

// A modeCeiling is a ceiling on the number of modes, taken in order of eigenvalue.
type modeCeiling int

// firstModeCeiling returns maxK, the caller's ceiling, or the first automatic ceiling if maxK is 0.
func firstModeCeiling(maxK int, r Record) modeCeiling {
	if maxK > 0 {
		return modeCeiling(maxK)
	}
	return modeCeiling(r.FirstCeiling())
}

// raise doubles the ceiling, so that all rounds together cost little more than the last. It reports false if something
// other than the ceiling limited the modes.
func (c modeCeiling) raise(ctx context.Context, src Source, r round) (modeCeiling, bool, error) {
	if r.system.limitReason() != "" {
		return c, false, nil
	}
	return c.doubled(ctx, src)
}

// doubled returns twice the ceiling, within maxDenseModes or maxCheapModes, and whether that is higher than c.
func (c modeCeiling) doubled(ctx context.Context, src Source) (modeCeiling, bool, error) {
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

// MoreModes returns how many modes a search should try after the given number: twice as many, within the limits of the
// scope and of cost. It returns the same number if there can be no more, or if that is over half the readings.
func MoreModes(ctx context.Context, src Source, scope Scope, modes int) (int, error) {
	if scope.Exact || 2*float64(modes) > src.Record().N {
		return modes, nil
	}
	if scope.Most > 0 {
		return max(min(2*modes, scope.Most), modes), nil
	}
	next, _, err := modeCeiling(modes).doubled(ctx, src)
	return max(int(next), modes), err
}

// ceilingWarning returns the warning for a choice that ended at the last mode that it could use. reason says why no
// more could be tried, and is empty if only the ceiling kept them out.
func ceilingWarning(selector, cutoff, reason string) fault.Warning {
	remedy := "Raise MaxK, and check that the operator suits the data."
	if reason != "" {
		remedy = "No more could be tried, because " + reason + "."
	}
	return fault.Warn(fault.WarnCeiling, "%s stopped at the end of the modes that it could use, with %s, "+
		"so the field may have finer detail. %s", selector, cutoff, remedy)
}
