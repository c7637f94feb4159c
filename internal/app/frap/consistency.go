package frap

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A partialEstimate is D and its standard error, from a part of the readings. Both are NaN if that part does not give D
// to within a third.
type partialEstimate struct{ d, stdErr float64 }

// exceeds reports whether p is clearly more than q, and by enough to matter.
func (p partialEstimate) exceeds(q partialEstimate) bool {
	const (
		minRatio = 1.4 // the least ratio of the two estimates
		minScore = 4   // their least difference, in its standard errors
	)
	return p.d > minRatio*q.d && p.d-q.d > minScore*math.Hypot(p.stdErr, q.stdErr)
}

// checkParts estimates D again from each half of the frames, and from three runs of patterns that share the energy of
// the bleach equally. It sets r.Halves and r.Bands. It warns if the estimates disagree, unless two populations have
// explained that already.
func (t *trialFit) checkParts(ctx context.Context, r *Recovery, explained bool) error {
	var parts []partialEstimate
	before, after := t.fittedFrames[:len(t.Reference)], t.fittedFrames[len(t.Reference):]
	for _, half := range [][]int{after[:(len(after)+1)/2], after[len(after)/2:]} {
		p, err := t.fitPart(ctx, slices.Concat(before, half), t.bands)
		if err != nil {
			return err
		}
		parts, r.Halves = append(parts, p), append(r.Halves, p.d)
	}

	// Split the patterns by the cumulative sum of the squared amplitudes of the bleach.
	const runs = 3 // coarse, middle and fine
	energy := kernel.Product(t.toPatterns, kernel.Wrap(t.bleach, len(t.bleach), 1)).Data
	floats.Mul(energy, energy)
	floats.CumSum(energy, energy)
	for run, lo := 1.0, 0; run <= runs; run++ {
		hi, _ := slices.BinarySearch(energy, energy[len(energy)-1]*run/runs)
		hi = min(max(hi, lo)+1, len(energy))
		p, err := t.fitPart(ctx, t.fittedFrames, clipBands(t.bands, lo, hi))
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

// clipBands returns the bands cut down to the patterns [lo, hi), without those that become empty.
func clipBands(bands []band, lo, hi int) (kept []band) {
	for _, b := range bands {
		if b.lo, b.hi = max(b.lo, lo), min(b.hi, hi); b.lo < b.hi {
			kept = append(kept, b)
		}
	}
	return kept
}

// fitPart fits D and the depth of the bleach to the listed frames and bands. The shape of the bleach, the other
// kinetics and the texture stay as they are in t.
func (t trialFit) fitPart(ctx context.Context, frames []int, bands []band) (p partialEstimate, err error) {
	unknown := partialEstimate{math.NaN(), math.NaN()}
	if len(frames) < len(t.Reference)+2 || bands == nil {
		return unknown, nil
	}
	t.components = kernel.Wrap(t.bleach, 1, len(t.bleach))
	if t.reduced, err = t.frames(frames).reduce(bands, indices.Gather(t.brightness, frames)); err != nil {
		return unknown, err
	}
	found, err := t.searchSpace().Minimize(ctx, t.objective(ctx), t.kinetics[:], []int{diffusivity})
	if err != nil {
		return unknown, err
	}
	p = partialEstimate{found.X()[diffusivity], math.Sqrt(found.Covariance(diffusivity, diffusivity))}
	if !(p.stdErr < roughError*p.d) {
		return unknown, nil
	}
	return p, nil
}
