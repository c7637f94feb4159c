package frap

import (
	"cmp"
	"context"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/robust"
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
	Times   []float64 // of its frames, in seconds
	Skipped []int     // frames whose times are in doubt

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

	// Observed and Fitted hold each frame of the window, with the fading undone.
	Observed, Fitted []float64

	Findings, Warnings []string
}

func (r *Recovery) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

// Fit fits the recovery.
func (e *Experiment) Fit(ctx context.Context, s Settings) (*Recovery, error) {
	k := min(cmp.Or(s.Modes, e.modeCount()), e.Observed.Count()/2)
	closed, err := e.newDomain(ctx, s, e.cutEdges(0), max(k, 2))
	if err != nil {
		return nil, err
	}
	study, err := e.newStudy(ctx, s, closed)
	if err != nil {
		return nil, err
	}
	r := new(Recovery)
	t, err := study.bestTrial(closed, r)
	if err != nil {
		return nil, err
	}
	if err := t.reweigh(); err != nil {
		return nil, err
	}
	r.D, r.StdErr, r.Modes = t.d, t.stdErr, len(t.op.rates)
	r.Immobile, r.HalfTime = math.NaN(), math.NaN()
	t.noteFading(r)
	if s.Binding {
		if err := t.fitBinding(r); err != nil {
			return nil, err
		}
	}
	if r.Rates == nil {
		if err := t.judge(r); err != nil {
			return nil, err
		}
	}
	if err := t.paint(r); err != nil || math.IsNaN(r.D) {
		return r, err
	}
	r.HalfTime, err = t.halfTime(r)
	return r, err
}

// bestTrial fits with walls at the edges of the window, and if the dye gets there, without.
func (s *study) bestTrial(closed domain, r *Recovery) (*trial, error) {
	best := s.newTrial(closed)
	if err := best.fit(); err != nil || math.IsNaN(best.d) {
		return best, err
	}
	rivals, err := s.rivals(closed, best.d)
	if err != nil {
		return nil, err
	}
	finding, rough := "", best.d
	for _, rival := range rivals {
		if err := rival.fitOpen(rough); err != nil {
			return nil, err
		}
		forced := s.Edges == Open && !best.open
		if !math.IsNaN(rival.d) && (forced || rival.model.RSS() < best.model.RSS()) {
			best, finding = rival.trial, rival.finding
		}
	}
	if finding != "" {
		r.Findings = append(r.Findings, finding)
	}
	return best, nil
}

// A rival is a trial in which dye leaves the window.
type rival struct {
	*trial
	finding string
}

// rivals returns the ways in which it could, at about some D.
func (s *study) rivals(closed domain, d float64) (rivals []rival, err error) {
	const (
		reaches = 3.5 // standard deviations of the spread, beyond which an edge sees none of it
		beyond  = 1.5 // the same, to where the walls go
		widest  = 1.5 // of the window, in which farther walls change only the level
		finer   = 1.5 // in the count of modes, so that they hold the patterns
	)
	size := math.Sqrt(closed.pixel.X * closed.pixel.Y)
	spread := math.Sqrt(2*d*(s.Times[len(s.Times)-1]-s.Times[0])) / size
	window, wide := closed.bounds, closed
	felt := !s.Spot.Bounds().Inset(-int(reaches * spread)).Intersect(s.cutEdges(1)).In(window)
	if s.Edges != Closed && s.cutEdges(1) != window && (felt || s.Edges == Open) {
		most := 1200.0 // modes
		if !s.rectangular() {
			most = 400 // which take an eigensolver
		}
		k := float64(len(closed.basis.Eigenvalues()))
		margin := int(min(beyond*spread, widest*float64(max(window.Dx(), window.Dy())))) + 2
		growth := func() float64 {
			return float64(s.Cell.Image().Part(s.cutEdges(margin)).Above(0.5).Count()) / float64(s.Cell.Count())
		}
		for margin > 2 && finer*k*growth() > most {
			margin--
		}
		if wide, err = s.newDomain(s.ctx, s.Settings, s.cutEdges(margin), int(finer*k*growth())); err != nil {
			return nil, err
		}
		rivals = append(rivals, rival{s.newTrial(wide),
			fmt.Sprintf("Dye crosses the edge of the frame, so the walls are %d pixels beyond it.", margin*s.Bin)})
	}
	if min(window.Dx(), window.Dy()) == 1 && s.Edges != Closed {
		// A line through a round spot also gains dye from its sides, as a Gaussian of that width does.
		round, variance := s.newTrial(wide),
			math.Pow(s.lineWidth()*floats.Prod(closed.along(closed.pixel.Y, closed.pixel.X)), 2)
		along := round.op.relax
		round.op.relax = func(factors []float64, elapsed float64) {
			along(factors, elapsed)
			floats.Scale(1/math.Sqrt(1+2*elapsed/variance), factors)
		}
		rivals = append(rivals, rival{round, "Dye reaches the line from its sides, so the spot is taken to be round."})
	}
	return rivals, nil
}

// lineWidth returns the σ in bins of a Gaussian like the first frame of a line: (∫f)²/∫f² is 2√π·σ.
func (s *study) lineWidth() float64 {
	first := s.Frames[0]
	profile := s.reach.And(s.Observed).Of(first)
	floats.AddConst(-robust.Quantile(s.reach.Not().Of(first), 0.5), profile)
	return math.Pow(floats.Sum(profile), 2) / floats.Dot(profile, profile) / (2 * math.SqrtPi)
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

// halfTime returns when the mean of the spot has made half of its change, from the first frame.
func (t *trial) halfTime(r *Recovery) (float64, error) {
	// The modes round off a sharp spot, so the curve starts at what was observed.
	spot, means := t.Spot.And(t.Observed).List(), t.modeMeans(t.Spot)
	rounding := stat.Mean(indices.Gather(r.Observed, spot), nil) - stat.Mean(indices.Gather(r.Fitted, spot), nil)
	return HalfTime(t.Times, func(time float64) (float64, error) {
		amplitudes, err := t.amplitudes(time)
		if err != nil {
			return 0, err
		}
		if time == t.Times[0] {
			return kernel.Dot(means, amplitudes.Data) + rounding, nil
		}
		return kernel.Dot(means, amplitudes.Data), nil
	})
}

// paint sets the frames of a recovery.
func (t *trial) paint(r *Recovery) error {
	amplitudes, err := t.amplitudes(t.Times...)
	if err != nil {
		return err
	}
	fields, observed := kernel.Product(amplitudes, t.modes.T()), t.Observed.List()
	for f, frame := range t.Frames {
		level := t.means[f]/t.brightness[f] - stat.Mean(fields.Row(f), nil)
		unfaded := floats.ScaleTo(make([]float64, len(frame.Pixels)), 1/t.brightness[f], frame.Pixels)
		r.Observed = append(r.Observed, unfaded...)
		for n, i := range observed {
			unfaded[i] = level + fields.At(f, n)
		}
		r.Fitted = append(r.Fitted, unfaded...)
	}
	return nil
}
