package operators

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/discretize/medium"
)

// Axis is an interval and the conditions at its ends.
type Axis struct {
	Min, Max     float64
	Lower, Upper Boundary
}

// Boundary is a homogeneous boundary condition. The zero value is [Neumann].
type Boundary struct {
	kind boundaryKind
	h    float64 // of a Robin condition, in 1/length; otherwise 0
}

// A boundaryKind is the form of a boundary condition.
type boundaryKind int

const (
	robin     boundaryKind = iota // ∂u/∂n + hu = 0, which is Neumann for h = 0
	dirichlet                     // u = 0
	noFlux                        // D ∂u/∂n − (v·n)u = 0
	periodic                      // the end is joined to the opposite one
)

// Neumann is ∂u/∂n = 0: an insulated wall, or with drift, a free outflow.
func Neumann() Boundary { return Boundary{} }

// Dirichlet is u = 0: a wall that absorbs.
func Dirichlet() Boundary { return Boundary{kind: dirichlet} }

// Robin is ∂u/∂n + hu = 0, with n the outward normal and h in 1/length. A
// positive h loses to the surroundings, and a negative one gains.
func Robin(h float64) Boundary { return Boundary{h: h} }

// NoFlux is D ∂u/∂n − (v·n)u = 0: a wall that nothing crosses, by diffusion or
// by drift. Without drift it is [Neumann].
func NoFlux() Boundary { return Boundary{kind: noFlux} }

// Periodic joins the two ends of an axis. Set it on both.
func Periodic() Boundary { return Boundary{kind: periodic} }

// coefficient returns the h of ∂u/∂n + hu = 0, given v·n/D at the boundary. It
// is +Inf for Dirichlet.
func (b Boundary) coefficient(outflow float64) float64 {
	switch b.kind {
	case dirichlet:
		return math.Inf(1)
	case noFlux:
		return -outflow
	}
	return b.h
}

// wall returns the condition in the form that the solvers on a region or a mesh take.
func (b Boundary) wall() medium.Wall {
	return medium.Wall{Dirichlet: b.kind == dirichlet, NoFlux: b.kind == noFlux, H: b.h}
}

// check returns an error if a Robin coefficient is not finite.
func (b Boundary) check() error {
	if !fault.Finite(b.h) {
		return invalid("a Robin coefficient is %g; give a finite one, or use Dirichlet", b.h)
	}
	return nil
}

// checkWall is check for a boundary that has no opposite end, and so cannot be periodic.
func (b Boundary) checkWall() error {
	if b.kind == periodic {
		return invalid("Periodic applies only to the two ends of an Axis")
	}
	return b.check()
}

// check returns an error unless the axis has a finite, positive length and valid conditions at its ends.
func (a Axis) check() error {
	if !fault.Positive(a.length()) {
		return invalid("the axis from %g to %g is empty or unbounded; Max must exceed Min", a.Min, a.Max)
	}
	if (a.Lower.kind == periodic) != (a.Upper.kind == periodic) {
		return invalid("only one end of the axis from %g to %g is periodic; set Periodic on both or on neither",
			a.Min, a.Max)
	}
	if err := a.Lower.check(); err != nil {
		return err
	}
	return a.Upper.check()
}

func (a Axis) length() float64 { return a.Max - a.Min }

// contains reports whether the point x lies on the axis. It allows for rounding in a coordinate that was meant to
// be on an end.
func (a Axis) contains(x []float64) bool {
	slack := 1e-12*a.length() + 1e-15*max(math.Abs(a.Min), math.Abs(a.Max))
	return len(x) == 1 && x[0] >= a.Min-slack && x[0] <= a.Max+slack
}

// invalid returns an error of the kind pestr.ErrOperator.
func invalid(format string, args ...any) error { return fault.New(fault.ErrOperator, format, args...) }

func checkDiffusivity(d float64) error {
	if !fault.Positive(d) {
		return invalid("Diffusivity is %g; give a positive one, in length²/time", d)
	}
	return nil
}

// maxModes is the most eigenpairs that may be requested of any operator. Only those in closed form come near it.
const maxModes = 1 << 20

// checkRequest returns an error if k is not a valid number of eigenpairs, or if the context has ended.
func checkRequest(ctx context.Context, k int) error {
	if k < 1 {
		return fault.New(fault.ErrSetting, "%d eigenpairs requested; ask for at least 1", k)
	}
	if k > maxModes {
		return fault.New(fault.ErrTooLarge, "%d eigenpairs requested, and the limit is %d", k, maxModes)
	}
	return ctx.Err()
}
