package frap

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A part is the D of some of the readings, or NaN if they do not give it to within a third.
type part struct{ d, stdErr float64 }

// exceeds reports whether p is clearly more than q, and by enough to matter.
func (p part) exceeds(q part) bool {
	const matters, clearly = 1.4, 4 // a ratio; standard errors
	return p.d > matters*q.d && p.d-q.d > clearly*math.Hypot(p.stdErr, q.stdErr)
}

// checkParts finds D again from each half of the frames, and from three runs of patterns that share the bleach
// equally. It warns if those disagree, unless that is explained already.
func (t *trial) checkParts(ctx context.Context, r *Recovery, explained bool) error {
	var parts []part
	before, after := t.trusted[:len(t.Reference)], t.trusted[len(t.Reference):]
	for _, half := range [][]int{after[:(len(after)+1)/2], after[len(after)/2:]} {
		p, err := t.fitPart(ctx, slices.Concat(before, half), t.bands)
		if err != nil {
			return err
		}
		parts, r.Halves = append(parts, p), append(r.Halves, p.d)
	}
	const runs = 3
	energy := kernel.Product(t.view, kernel.Wrap(t.bleach, len(t.bleach), 1)).Data
	floats.Mul(energy, energy)
	floats.CumSum(energy, energy)
	for run, lo := 1.0, 0; run <= runs; run++ {
		hi, _ := slices.BinarySearch(energy, energy[len(energy)-1]*run/runs)
		hi = min(max(hi, lo)+1, len(energy))
		p, err := t.fitPart(ctx, t.trusted, within(t.bands, lo, hi))
		if err != nil {
			return err
		}
		parts, r.Bands, lo = append(parts, p), append(r.Bands, p.d), hi
	}
	for _, p := range parts {
		if !explained && slices.ContainsFunc(parts, p.exceeds) {
			r.warn("The early and the late frames, or coarse and fine detail, disagree on D by more than their errors, " +
				"so the recovery is not plain diffusion in a plane. D is an effective value.")
			break
		}
	}
	return nil
}

// within returns the bands as far as they lie in the patterns from lo up to hi.
func within(bands []band, lo, hi int) (kept []band) {
	for _, b := range bands {
		if b.lo, b.hi = max(b.lo, lo), min(b.hi, hi); b.lo < b.hi {
			kept = append(kept, b)
		}
	}
	return kept
}

// fitPart fits D and the depth of the bleach to some frames and bands. The rest of the fit stays as it is.
func (t trial) fitPart(ctx context.Context, frames []int, bands []band) (p part, err error) {
	unknown := part{math.NaN(), math.NaN()}
	if len(frames) < len(t.Reference)+2 || bands == nil {
		return unknown, nil
	}
	t.shapes = kernel.Wrap(t.bleach, 1, len(t.bleach))
	if t.reduced, err = t.frames(frames).reduce(bands, indices.Gather(t.brightness, frames)); err != nil {
		return unknown, err
	}
	found, err := t.problem().Minimize(t.objective(ctx), t.kinetics[:], []int{diffusivity})
	if err != nil {
		return unknown, err
	}
	if p = (part{found.X()[diffusivity], math.Sqrt(found.Covariance(diffusivity, diffusivity))}); !(p.stdErr < rough*p.d) {
		return unknown, nil
	}
	return p, nil
}
