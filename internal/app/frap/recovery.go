package frap

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/operators"
)

// Edges says whether dye crosses those of the frame.
type Edges string

// The choices. The empty one leaves it to the fit.
const (
	Open   Edges = "open"
	Closed Edges = "closed"
)

// Settings is what the fit of an experiment is told.
type Settings struct {
	Pixel   r2.Vec    // in µm
	Times   []float64 // in seconds, of each frame in Experiment.Numbers
	Skipped []int     // the indices there of frames whose times are in doubt

	D     float64 // 0 means that it is fitted
	Modes int     // 0 means as many as resolve the spot
	Wall  operators.Boundary
	Edges Edges

	Static, NoFade, Binding bool
}

// Recovery is the fit of an experiment. What is unknown is NaN.
type Recovery struct {
	D, StdErr          float64
	Halves, Bands      []float64
	Immobile, HalfTime float64
	Rates              *Rates // of binding, if those were fitted and found
	Modes              int

	// Observed and Fitted hold each frame of the window, with the fading undone. The latter include the broad changes of
	// the background.
	Observed, Fitted []float64

	// Alone is the fitted mean of the spot in each frame, without the changes of the background. It may be nil.
	Alone []float64

	// NoD says why D is not given, if there is more to say than that it is not identified.
	NoD string

	Findings, Warnings []string
}

func (r *Recovery) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

// Fit fits the recovery.
func (e *Experiment) Fit(ctx context.Context, settings Settings) (*Recovery, error) {
	nan := math.NaN()
	r := &Recovery{D: nan, StdErr: nan, Immobile: nan, HalfTime: nan}
	if e.whole {
		return r, e.fitWhole(settings, r)
	}
	s, err := e.newStudy(ctx, settings)
	if err != nil {
		return nil, err
	}
	t, err := s.firstTrial(ctx)
	if err != nil {
		return nil, err
	}
	if err := t.tryOpenEdges(ctx); err != nil {
		return nil, err
	}
	if s.Binding {
		if err := t.fitBinding(ctx, r); err != nil {
			return nil, err
		}
	}
	if r.Rates == nil {
		if err := t.fitDiffusion(ctx, r); err != nil {
			return nil, err
		}
	}
	if r.Modes = len(t.rates); t.edges != "" {
		r.Findings = append(r.Findings, t.edges)
	}
	t.noteFading(r)
	t.warnOfCutSpot(r)
	if err := t.paint(ctx, r); err != nil {
		return nil, err
	}
	return r, t.readCurve(ctx, r)
}

// fitDiffusion reports the D of plain diffusion, and any reason to think that the recovery is something else. If two
// populations fit far better, it leaves the trial at those, which then give the curve and the immobile fraction.
func (t *trial) fitDiffusion(ctx context.Context, r *Recovery) error {
	two, hasTwo, err := t.tryTwoSpeeds(ctx)
	if err != nil {
		return err
	}
	if hasTwo {
		t.adopt(two)
	}
	estimates, stdErrs, err := t.calibrate(ctx)
	if err != nil {
		return err
	}
	if r.D, r.StdErr = estimates[diffusivity], stdErrs[diffusivity]; math.IsNaN(r.D) {
		r.warn("The spot changes too little to give D. Record for longer, or at shorter intervals if it is gone at once.")
		return nil
	}
	if r.StdErr > rough*r.D {
		r.warn("D is not known to within a third. Record for longer, or bleach deeper.")
	}
	if t.D == 0 {
		if err := t.checkParts(ctx, r, hasTwo); err != nil {
			return err
		}
	}
	if hasTwo {
		*t = two
		t.warnOfTwoSpeeds(r)
	}
	t.reportImmobile(r, stdErrs[immobile])
	return nil
}

// rough is the relative error past which an estimate says little.
const rough = 1. / 3

// IsFraction reports whether an estimate is so near the range from 0 to 1 that noise may excuse the rest.
func IsFraction(estimate float64) bool {
	const slack = 0.1
	return estimate > -slack && estimate < 1+slack
}

// reportImmobile gives the immobile fraction, unless the frames cannot tell it or it is no fraction.
func (t *trial) reportImmobile(r *Recovery, stdErr float64) {
	const vague = 0.15 // a standard error
	switch fraction := t.kinetics[immobile]; {
	case !t.Static:
	case !IsFraction(fraction):
		r.warn("No immobile fraction is given, since the spot recovers past the rest of the cell. Texture may have " +
			"moved into it, or the dye may be exchanged with the outside.")
	case stdErr > vague:
		r.Immobile = fraction
		r.warn("The frames hardly tell the immobile fraction. Record for longer.")
	default:
		r.Immobile = fraction
	}
}

func (t *trial) noteFading(r *Recovery) {
	const slight, matters = 0.01, 0.05
	switch faded := 1 - t.brightness[len(t.brightness)-1]; {
	case t.NoFade:
	case math.Abs(faded) < slight:
		r.Findings = append(r.Findings, "The dye does not fade.")
	default:
		r.Findings = append(r.Findings,
			fmt.Sprintf("The brightness changes by %+.0f%%, as by fading, which is undone.", -100*faded))
		if faded > matters && !t.DarkKnown && !t.Lit {
			r.warn("The dye fades, and the dark level is unknown. If that is not near 0, D is too high: give it with -dark.")
		}
	}
}
