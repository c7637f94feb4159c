package frap

import (
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/operators"
)

// Edges says whether dye crosses the edges of the frame. The empty value leaves the choice to the fit.
type Edges string

const (
	Open   Edges = "open"   // dye crosses the edges, since the sample goes on past them
	Closed Edges = "closed" // the edges are walls
)

// Settings holds the calibration of a recording, and the choices for its fit.
type Settings struct {
	Pixel   r2.Vec    // the width and the height of a pixel, in µm
	Times   []float64 // the time in seconds of each frame in Experiment.Numbers
	Skipped []int     // the indices in Times of the frames to leave out, since their times are in doubt

	D     float64            // the diffusivity in µm²/s; 0 means that it is fitted
	Modes int                // 0 means as many as resolve the spot
	Wall  operators.Boundary // the boundary condition at the walls
	Edges Edges

	Static  bool // whether to fit an immobile fraction, and with it the delay δ
	NoFade  bool // whether to hold the fading g at 1
	Binding bool // whether to try a dye that also binds
}

// Recovery is the fit of an experiment. What is unknown is NaN.
type Recovery struct {
	D        float64   // the diffusivity, in µm²/s
	StdErr   float64   // the standard error of D
	Halves   []float64 // D from the early and from the late frames
	Bands    []float64 // D from the coarse, middle and fine patterns
	Immobile float64   // the immobile fraction φ
	HalfTime float64   // the seconds from the first frame until the spot has recovered half way
	Rates    *Rates    // the rates of binding; nil unless they were fitted and found
	Modes    int       // the number of modes in the fit

	// Observed and Fitted hold the frames of the window after the bleach, end to end. The fading is undone, if it is
	// known. Fitted includes the broad changes of the background.
	Observed, Fitted []float64

	// SpotCurve is the fitted mean of the spot in each frame, without the changes of the background. It is nil if the
	// whole cell was bleached.
	SpotCurve []float64

	// NoD says why D is not given, if there is more to say than that it is not identified.
	NoD string

	Findings []string // what the fit found, in words
	Warnings []string // reasons to doubt it
}

func (r *Recovery) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

// Fit fits the recovery. It starts with plain diffusion between walls, tries open edges, and then tries binding or a
// second population.
func (e *Experiment) Fit(ctx context.Context, settings Settings) (*Recovery, error) {
	nan := math.NaN()
	r := &Recovery{D: nan, StdErr: nan, Immobile: nan, HalfTime: nan}
	if e.whole {
		return r, e.fitWhole(ctx, settings, r)
	}
	s, err := e.project(ctx, settings)
	if err != nil {
		return nil, err
	}
	t, err := s.firstFit(ctx)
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
	if r.Modes = len(t.eigenvalues); t.edges != "" {
		r.Findings = append(r.Findings, t.edges)
	}
	t.noteFading(r)
	t.warnOfCutSpot(r)
	if err := t.setFrames(ctx, r); err != nil {
		return nil, err
	}
	return r, t.setHalfTime(ctx, r)
}

// fitDiffusion sets the D of plain diffusion in r, and warns of any sign that the recovery is something else. If two
// populations fit far better, t becomes their fit, which then gives the curve and the immobile fraction.
func (t *trialFit) fitDiffusion(ctx context.Context, r *Recovery) error {
	two, hasTwo, err := t.tryTwoPopulations(ctx)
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
	if r.StdErr > roughError*r.D {
		r.warn("D is not known to within a third. %s", t.whyRough())
	}
	if t.D == 0 {
		if err := t.checkParts(ctx, r, hasTwo); err != nil {
			return err
		}
	}
	if hasTwo {
		*t = two
		t.warnOfTwoPopulations(r)
	}
	t.reportImmobile(r, stdErrs[immobile])
	return nil
}

// roughError is the relative standard error past which an estimate says little.
const roughError = 1. / 3

// whyRough returns the cause of a large standard error of D, and its remedy.
func (t *trialFit) whyRough() string {
	const fewSteps = 2 // a recovery that takes fewer steps between frames than this is too quick for them
	d := t.kinetics[diffusivity]
	recoveryTime := math.Pow(t.spotRadius*t.closed.binSize(), 2) / (4 * d) // a²/4D, about the half-time of a disk
	switch {
	case t.modelErrors[diffusivity] < roughError*d:
		return fmt.Sprintf("Noise and texture alone would give it to ± %.2g, but it rests on so little of the picture "+
			"that the rest cannot confirm that. Bleach a smaller spot, or compare repeats.", t.modelErrors[diffusivity])
	case recoveryTime < fewSteps*t.after()[1]:
		return "The spot recovers within a frame or two. Record at shorter intervals, or bleach a wider spot."
	}
	return "Record for longer, or bleach deeper."
}

// IsFraction reports whether an estimate is so near the range from 0 to 1 that noise may excuse the rest.
func IsFraction(estimate float64) bool {
	const slack = 0.1 // how far outside the range an estimate may lie
	return estimate > -slack && estimate < 1+slack
}

// reportImmobile sets r.Immobile, if the immobile fraction was fitted and lies near [0, 1]. It warns if the fraction
// lies outside, or has a large standard error.
func (t *trialFit) reportImmobile(r *Recovery, stdErr float64) {
	const maxStdErr = 0.15 // the standard error above which to warn
	switch fraction := t.kinetics[immobile]; {
	case !t.Static:
	case !IsFraction(fraction):
		r.warn("No immobile fraction is given, since the spot recovers past the rest of the cell. Texture may have " +
			"moved into it, or the dye may be exchanged with the outside.")
	case stdErr > maxStdErr:
		r.Immobile = fraction
		r.warn("The frames tell the immobile fraction only to ± %.2f. If the curve in recovery.png has not levelled off, "+
			"record for longer.", stdErr)
	default:
		r.Immobile = fraction
	}
}

// noteFading reports how much the brightness has changed by the last frame.
func (t *trialFit) noteFading(r *Recovery) {
	const (
		negligible  = 0.01 // the relative change below which the dye is said not to fade
		substantial = 0.05 // the relative loss above which an unknown dark level biases D
		brighter    = 0.2  // the relative gain above which the lamp or the focus is an unlikely cause
	)
	switch faded := 1 - t.brightness[len(t.brightness)-1]; {
	case t.NoFade:
	case math.Abs(faded) < negligible:
		r.Findings = append(r.Findings, "The dye does not fade.")
	default:
		r.Findings = append(r.Findings,
			fmt.Sprintf("The brightness changes by %+.0f%%, as by fading, which is undone.", -100*faded))
		if -faded > brighter {
			r.warn("The cell grows brighter by %.0f%%, which is undone like fading. If dye enters it from outside the "+
				"outline, that hides part of the recovery: look at frap.png, and give -outline.", -100*faded)
		}
		if faded > substantial && !t.DarkKnown && !t.Lit {
			r.warn("The dye fades, and the dark level is unknown. If that is not near 0, D is too high: give it with -dark.")
		}
	}
}
