package transport

import (
	"fmt"
	"slices"

	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/operators"
)

// A rival is an experiment with one thing stated otherwise.
type rival struct {
	Experiment
	cause, flags string

	// refines says that the stated D keeps a meaning if the rival is right, as the effective one.
	refines bool

	fit       *Fit   // its sketch
	advantage string // of that, over the sketch of the statement
}

// A rivalry collects the likely errors of the statement of an experiment along a line.
type rivalry struct {
	of     *Fit
	rivals []*rival
}

func (r *rivalry) propose(cause, flags string, change func(*Experiment)) *rival {
	proposed := &rival{Experiment: *r.of.Experiment, cause: cause, flags: flags}
	if start := proposed.Initial; start != nil {
		proposed.Initial = new(*start)
	}
	change(&proposed.Experiment)
	r.rivals = append(r.rivals, proposed)
	return proposed
}

var fitted = Quantity{Stated: true, Fit: true}

// rivals returns those of a fit.
func (f *Fit) rivals() []*rival {
	if f.Dim != 1 {
		return nil
	}
	r := &rivalry{of: f}
	r.otherStarts()
	if first, last := record.Extent(f.Readings, record.Time); first == last && f.Initial != nil && f.Initial.stepped() {
		return r.rivals // almost any other term can bend one profile a little
	}
	r.otherEnds()
	r.otherGeometries()
	r.otherTerms()
	return r.rivals
}

func (r *rivalry) otherStarts() {
	const leastSensors = 3 // which can tell one shape from another
	start := r.of.Initial
	switch {
	case start == nil:
		return
	case r.of.sharpFront(): // before which the readings show the start
		return
	case !start.stepped() && !start.Below.Fit:
		r.propose("another initial level", "-initial fit", func(e *Experiment) { e.Initial.Below, e.Initial.Above = fitted, fitted })
	case start.stepped() && !(start.Below.Fit && start.Above.Fit && start.Place.Fit):
		r.propose("other levels or another place of the step", "-initial fit:fit@fit", func(e *Experiment) {
			e.Initial = &Start{Below: fitted, Above: fitted, Place: fitted}
		})
	}
	if len(chains(r.of.Readings)) >= leastSensors {
		r.propose("another start", "it without -initial, or check -origin", func(e *Experiment) { e.Initial = nil })
	}
}

func (r *rivalry) otherEnds() {
	f, held, walls := r.of, End{Condition: Value, Level: fitted}, 0
	for side, end := range f.Ends {
		flag := "-" + sides[side]
		switch {
		case end.Measured() || end.Level.Fit || f.Wall == operators.Periodic() || f.isOutlet(side) || f.isCentre(side):
		case end.Level.Stated:
			r.propose("another level at the "+sides[side]+" end", fmt.Sprintf("%s %s:fit", flag, end.Condition),
				func(e *Experiment) { e.Ends[side].Level = fitted })
		default:
			walls++
			r.propose("the "+sides[side]+" end held at some level", flag+" value:G, or value:fit if the level G is unknown",
				func(e *Experiment) { e.Ends[side] = held })
			if end.Condition == Open {
				r.propose("a wall at the "+sides[side]+" end", flag+" neumann, with -domain",
					func(e *Experiment) { e.Ends[side] = End{Condition: Neumann} })
			} else if f.Geometry == Slab || side > 0 {
				r.propose("a medium that goes on past the "+sides[side]+" end", flag+" open",
					func(e *Experiment) { e.Ends[side] = End{Condition: Open} })
			}
		}
	}
	if walls == 2 {
		r.propose("both ends held at some level", "-lower value:fit -upper value:fit",
			func(e *Experiment) { e.Ends = [2]End{held, held} })
	}
}

// isOutlet reports whether water leaves by an end so fast that nothing upstream feels it.
func (f *Fit) isOutlet(side int) bool {
	const fast = 10 // a Péclet number
	outward := f.Coefficients.Velocity * float64(2*side-1)
	return outward*(f.edge(1)-f.edge(0)) > fast*f.Coefficients.D
}

// closed reports whether nothing crosses an end.
func (e *Experiment) closed(side int) bool {
	return e.Ends[side].Condition == Neumann || e.Ends[side].Condition == "" && e.Wall == operators.Neumann()
}

// otherGeometries takes a closed end for the centre of a round body.
func (r *rivalry) otherGeometries() {
	f := r.of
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
			r.propose("a "+name, flags, func(e *Experiment) {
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

func (r *rivalry) otherTerms() {
	f, s := r.of, r.of.Statement
	// Nothing flows through a wall, and neither does it need to if the field never reaches one.
	if walled := f.closed(0) || f.closed(1); !s.Velocity.Fit && s.Geometry == Slab && (!walled || !f.driven()) {
		r.propose("a flow along the line", "-v fit", func(e *Experiment) { e.Velocity = fitted })
	}
	if !s.Decay.Fit {
		r.propose("a decay, or a loss to the side", "-decay fit", func(e *Experiment) { e.Decay = fitted })
	}
	if !s.Ambient.Stated && !f.hasOffsets() && !s.Velocity.Stated { // offsets or an inflow's level would take that in
		r.propose("a loss to surroundings that are not at 0", "-decay fit -ambient fit", func(e *Experiment) {
			e.Decay, e.Ambient = fitted, fitted
		})
	}
	if !s.Binding && s.Initial != nil {
		r.propose("binding, or stagnant water", "-binding", func(e *Experiment) { e.Binding = true }).refines = true
	}
}
