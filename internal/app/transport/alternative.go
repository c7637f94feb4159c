package transport

import (
	"fmt"
	"slices"

	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/operators"
)

// An alternative is the experiment with one assumption of its statement changed.
type alternative struct {
	Experiment
	cause string // the changed assumption, in words
	flags string // the flags that would state it

	// refines says that the fitted D keeps a meaning, as the effective diffusivity, even if the alternative is right.
	refines bool

	fit       *Fit   // its rough fit; nil if that failed
	advantage string // how that fit improves on the statement's, for a message
}

// A proposer collects the alternatives to the statement of an experiment along a line.
type proposer struct {
	of           *Fit // the fit of the statement
	alternatives []*alternative
}

// propose adds and returns the alternative that change makes of a copy of the experiment.
func (p *proposer) propose(cause, flags string, change func(*Experiment)) *alternative {
	proposed := &alternative{Experiment: *p.of.Experiment, cause: cause, flags: flags}
	if start := proposed.Initial; start != nil {
		proposed.Initial = new(*start)
	}
	change(&proposed.Experiment)
	p.alternatives = append(p.alternatives, proposed)
	return proposed
}

// fitted is the Quantity of a flag that is given as "fit".
var fitted = Quantity{Stated: true, Fit: true}

// alternatives returns a correction for each likely error in the statement. It proposes them only along a line.
func (f *Fit) alternatives() []*alternative {
	if f.Dim != 1 {
		return nil
	}
	p := &proposer{of: f}
	p.otherStarts()
	first, last := record.Extent(f.Readings, record.Time)
	if first == last && f.Initial != nil && f.Initial.stepped() {
		return p.alternatives // almost any other term can bend one profile a little
	}
	p.otherEnds()
	p.otherGeometries()
	p.otherTerms()
	return p.alternatives
}

// otherStarts proposes, for a known initial state, to fit its levels, or to drop it and fit the state as a sum of
// modes.
func (p *proposer) otherStarts() {
	const leastSensors = 3 // the fewest that can tell one shape of the initial state from another
	start := p.of.Initial
	switch {
	case start == nil:
		return
	case p.of.sharpFront(): // until the front arrives, the readings show the initial level directly
		return
	case !start.stepped() && !start.Below.Fit:
		p.propose("another initial level", "-initial fit", func(e *Experiment) {
			e.Initial.Below, e.Initial.Above = fitted, fitted
		})
	case start.stepped() && !(start.Below.Fit && start.Above.Fit && start.Place.Fit):
		p.propose("other levels or another place of the step", "-initial fit:fit@fit", func(e *Experiment) {
			e.Initial = &Start{Below: fitted, Above: fitted, Place: fitted}
		})
	}
	if len(sequences(p.of.Readings)) >= leastSensors {
		p.propose("another start", "it without -initial, or check -origin", func(e *Experiment) { e.Initial = nil })
	}
}

// otherEnds proposes to fit the level of an end that has a stated one. For an end with no level, it proposes to hold it
// at a fitted level, and to swap a wall for an open end or the reverse.
func (p *proposer) otherEnds() {
	f, held, walls := p.of, End{Condition: Value, Level: fitted}, 0
	for side, end := range f.Ends {
		flag := "-" + sides[side]
		switch {
		case end.Measured() || end.Level.Fit || f.Wall == operators.Periodic() || f.isOutlet(side) || f.isCentre(side):
		case end.Level.Stated:
			p.propose("another level at the "+sides[side]+" end", fmt.Sprintf("%s %s:fit", flag, end.Condition),
				func(e *Experiment) { e.Ends[side].Level = fitted })
		default:
			walls++
			p.propose("the "+sides[side]+" end held at some level", flag+" value:G, or value:fit if the level G is unknown",
				func(e *Experiment) { e.Ends[side] = held })
			if end.Condition == Open {
				p.propose("a wall at the "+sides[side]+" end", flag+" neumann, with -domain",
					func(e *Experiment) { e.Ends[side] = End{Condition: Neumann} })
			} else if f.Geometry == Slab || side > 0 {
				p.propose("a medium that goes on past the "+sides[side]+" end", flag+" open",
					func(e *Experiment) { e.Ends[side] = End{Condition: Open} })
			}
		}
	}
	if walls == 2 {
		p.propose("both ends held at some level", "-lower value:fit -upper value:fit",
			func(e *Experiment) { e.Ends = [2]End{held, held} })
	}
}

// isOutlet reports whether water leaves by an end so fast that the condition there has no effect upstream.
func (f *Fit) isOutlet(side int) bool {
	const fast = 10 // the Péclet number above which that holds
	outward := f.Coefficients.Velocity * float64(2*side-1)
	return outward*(f.edge(1)-f.edge(0)) > fast*f.Coefficients.D
}

// closed reports whether an end is an insulated wall.
func (e *Experiment) closed(side int) bool {
	return e.Ends[side].Condition == Neumann || e.Ends[side].Condition == "" && e.Wall == operators.Neumann()
}

// otherGeometries proposes the other two of slab, cylinder and sphere. A slab needs an insulated end to serve as the
// centre. If only its upper end is insulated, x is a depth from the surface, and is mirrored into a radius.
func (p *proposer) otherGeometries() {
	f := p.of
	fromSurface := f.Geometry == Slab && f.closed(1) && !f.closed(0) && (f.Initial == nil || !f.Initial.stepped())
	if f.Statement.Velocity.Stated || f.Geometry == Slab && !fromSurface && !(f.closed(0) && f.edge(0) == 0) {
		return
	}
	for geometry, name := range geometryNames {
		flags := "-geometry " + name
		if fromSurface {
			flags += ", with x from the centre and -upper for the surface"
		}
		if Geometry(geometry) != f.Geometry {
			p.propose("a "+name, flags, func(e *Experiment) {
				if e.Geometry = Geometry(geometry); fromSurface {
					e.mirror()
				}
			})
		}
	}
}

// mirror makes x the distance from the upper end.
func (e *Experiment) mirror() {
	centre := e.edge(1)
	e.Axes, e.Readings = []operators.Axis{{Max: centre - e.edge(0)}}, slices.Clone(e.Readings)
	for i := range e.Readings {
		e.Readings[i].X[0] = centre - e.Readings[i].X[0]
	}
	slices.Reverse(e.Ends[:])
	slices.Reverse(e.series[:])
}

// otherTerms proposes the terms that the stated equation lacks: a flow, a decay, an ambient level and binding.
func (p *proposer) otherTerms() {
	f, s := p.of, p.of.Statement
	// Water cannot flow through a wall. Without boundary data, though, the field may never reach the wall.
	if walled := f.closed(0) || f.closed(1); !s.Velocity.Fit && s.Geometry == Slab && (!walled || !f.driven()) {
		p.propose("a flow along the line", "-v fit", func(e *Experiment) { e.Velocity = fitted })
	}
	if !s.Decay.Fit {
		p.propose("a decay, or a loss to the side", "-decay fit", func(e *Experiment) { e.Decay = fitted })
	}
	// Offsets, or the level of an inflow, would absorb an ambient level.
	if !s.Ambient.Stated && !f.hasOffsets() && !s.Velocity.Stated {
		p.propose("a loss to surroundings that are not at 0", "-decay fit -ambient fit", func(e *Experiment) {
			e.Decay, e.Ambient = fitted, fitted
		})
	}
	if !s.Binding && s.Initial != nil {
		p.propose("binding, or stagnant water", "-binding", func(e *Experiment) { e.Binding = true }).refines = true
	}
}
