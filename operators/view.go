package operators

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A view is a basis with each of its capabilities in a field. Every wrapper takes the view of
// a basis, changes the fields that it means to, and returns [view.basis], so it loses none of the rest.
type view struct {
	functions   pestr.Basis // evaluates the modes, and has their domain and quadrature
	eigenvalues []float64

	// Each of these is nil if the basis lacks the capability.
	errors     []float64
	factors    []pestr.Basis
	index      [][]int
	evolve     func(elapsed float64) (pestr.Basis, error)
	relax      func(dst []float64, elapsed float64)
	decayRates func() []float64
	origin     *float64 // the time from which coefficients that vary evolve the modes
	column     *column  // the transport along a line that the modes are of
	fluxLaw    fluxLaw  // of modes on a line

	fields      int // as of a pestr.Multifield
	fieldOfMode []int
}

// viewOf finds the capabilities of a basis.
func viewOf(b pestr.Basis) view {
	if own, ok := b.(interface{ unwrap() view }); ok {
		return own.unwrap()
	}
	v := view{functions: b, eigenvalues: b.Eigenvalues()}
	if approximate, ok := b.(Approximate); ok && len(approximate.EigenvalueErrors()) == len(v.eigenvalues) {
		v.errors = approximate.EigenvalueErrors()
	}
	if tensor, ok := b.(pestr.Tensor); ok {
		v.factors, v.index = tensor.Factors()
	}
	if evolver, ok := b.(pestr.Evolver); ok {
		v.evolve = evolver.Evolve
	}
	if relaxer, ok := b.(pestr.Relaxer); ok {
		v.relax = relaxer.Relax
	}
	if decaying, ok := b.(interface{ DecayRates() []float64 }); ok {
		v.decayRates = decaying.DecayRates
	}
	if origin, varies := originOf(b); varies {
		v.origin = &origin
	}
	if line, ok := b.(interface{ transport() *column }); ok {
		v = v.along(line.transport())
	}
	if multifield, ok := b.(pestr.Multifield); ok {
		v.fields, v.fieldOfMode = multifield.Fields()
	}
	return v
}

// along returns the view whose modes are those of a column.
func (v view) along(c *column) view {
	v.column, v.fluxLaw = c, c.fluxLaw()
	return v
}

// derived reports whether the fields past the first follow from it, as a flux does.
func (v view) derived() bool { return v.fields > 0 && v.fieldOfMode == nil }

// binds reports whether the modes have a hidden state, as those of a Binding do.
func (v view) binds() bool { return v.relax != nil || v.column != nil && v.column.binding.On > 0 }

func originOf(b pestr.Basis) (origin float64, varies bool) {
	if unsteady, ok := b.(interface{ Origin() (float64, bool) }); ok {
		return unsteady.Origin()
	}
	return 0, false
}

// basis returns the view as a type with the methods of its capabilities. Those that cannot
// answer "none", as Factors and Quadrature can, are left out if the view lacks them.
func (v view) basis() pestr.Basis {
	switch approximate := v.errors != nil; {
	case v.relax != nil && approximate:
		return approximateRelaxer{relaxer{evolver{&v}}}
	case v.relax != nil:
		return relaxer{evolver{&v}}
	case v.evolve != nil && approximate:
		return approximateEvolver{evolver{&v}}
	case v.evolve != nil:
		return evolver{&v}
	case approximate:
		return approximateView{&v}
	}
	return &v
}

type (
	evolver            struct{ *view }
	relaxer            struct{ evolver }
	approximateView    struct{ *view }
	approximateEvolver struct{ evolver }
	approximateRelaxer struct{ relaxer }
)

func (b evolver) Evolve(elapsed float64) (pestr.Basis, error) { return b.evolve(elapsed) }
func (b relaxer) Relax(dst []float64, elapsed float64)        { b.relax(dst, elapsed) }
func (b approximateView) EigenvalueErrors() []float64         { return slices.Clone(b.errors) }
func (b approximateEvolver) EigenvalueErrors() []float64      { return slices.Clone(b.errors) }
func (b approximateRelaxer) EigenvalueErrors() []float64      { return slices.Clone(b.errors) }

func (v *view) unwrap() view                { return *v }
func (v *view) Dim() int                    { return v.functions.Dim() }
func (v *view) Eigenvalues() []float64      { return slices.Clone(v.eigenvalues) }
func (v *view) Contains(x []float64) bool   { return v.functions.Contains(x) }
func (v *view) Eval(dst, x []float64)       { v.functions.Eval(dst, x) }
func (v *view) EvalBatch(dst, x *mat.Dense) { evalBatch(v.functions, dst, x) }

func (v *view) Quadrature(density int) (*mat.Dense, []float64) {
	return quadratureOf(v.functions, density)
}

func (v *view) Capacity(x []float64) float64 { return capacityOf(v.functions, x) }

func (v *view) Nodes() *mat.Dense { return nodesOf(v.functions) }

func (v *view) Fields() (count int, ofMode []int) {
	return v.fields, slices.Clone(v.fieldOfMode[:min(len(v.fieldOfMode), len(v.eigenvalues))])
}

func (v *view) Factors() (factors []pestr.Basis, index [][]int) {
	for _, all := range v.index {
		index = append(index, slices.Clone(all[:len(v.eigenvalues)]))
	}
	return slices.Clone(v.factors), index
}

// DecayRates returns the rates at which solutions decay, which are the eigenvalues unless a system carries the modes.
func (v *view) DecayRates() []float64 {
	if v.decayRates == nil {
		return v.Eigenvalues()
	}
	return slices.Clone(v.decayRates()[:len(v.eigenvalues)])
}

// Origin returns the time from which the modes evolve, if the operator varies in time.
func (v *view) Origin() (origin float64, varies bool) {
	if v.origin == nil {
		return 0, false
	}
	return *v.origin, true
}

// head returns the first k modes of b.
func head(b pestr.Basis, k int) pestr.Basis {
	if k >= len(b.Eigenvalues()) {
		return b
	}
	v := viewOf(b)
	v.eigenvalues = v.eigenvalues[:k]
	if v.errors != nil {
		v.errors = v.errors[:k]
	}
	if evolve := v.evolve; evolve != nil {
		v.evolve = func(elapsed float64) (pestr.Basis, error) {
			later, err := evolve(elapsed)
			if err != nil {
				return nil, err
			}
			return head(later, k), nil
		}
	}
	return v.basis()
}

// still returns the same functions, with no evolution of their own.
func (v view) still() view {
	v.evolve, v.relax, v.decayRates, v.origin, v.column = nil, nil, nil, nil, nil
	return v
}

// scaled returns the view of scale·𝓛 + shift, which has the same modes.
func (v view) scaled(scale, shift float64) view {
	affine := func(rates []float64, shift float64) []float64 {
		mapped := floats.ScaleTo(make([]float64, len(rates)), scale, rates)
		floats.AddConst(shift, mapped)
		return mapped
	}
	scaled := v
	scaled.eigenvalues, scaled.factors, scaled.column = affine(v.eigenvalues, shift), nil, nil
	scaled.fluxLaw = v.fluxLaw.times(scale)
	if v.errors != nil {
		scaled.errors = affine(v.errors, 0)
	}
	for a, factor := range v.factors {
		own := 0.0
		if a == 0 { // the eigenvalues of the factors add up, so one takes the shift
			own = shift
		}
		scaled.factors = append(scaled.factors, viewOf(factor).scaled(scale, own).basis())
	}
	if v.decayRates != nil {
		scaled.decayRates = func() []float64 { return affine(v.decayRates(), shift) }
	}
	if v.relax != nil {
		scaled.relax = func(dst []float64, elapsed float64) {
			v.relax(dst, scale*elapsed)
			floats.Scale(math.Exp(-shift*elapsed), dst)
		}
	}
	if v.evolve != nil {
		scaled.evolve = func(elapsed float64) (pestr.Basis, error) {
			later, err := v.evolve(scale * elapsed)
			if err != nil {
				return nil, err
			}
			return decayed{later, slices.Repeat([]float64{math.Exp(-shift * elapsed)}, len(v.eigenvalues))}, nil
		}
	}
	return scaled
}

// decayed is a basis with each mode multiplied by a gain. It is what Evolve returns, so it needs only its values.
type decayed struct {
	pestr.Basis
	gain []float64
}

// decay returns the modes of b times e^(−λ·elapsed).
func decay(b pestr.Basis, elapsed float64) decayed {
	eigenvalues := b.Eigenvalues()
	gain := make([]float64, len(eigenvalues))
	for j, lambda := range eigenvalues {
		if lambda*elapsed < 200 { // keep products clear of the slow subnormal numbers
			gain[j] = math.Exp(-lambda * elapsed)
		}
	}
	return decayed{b, gain}
}

func (d decayed) Eval(dst, x []float64) {
	d.Basis.Eval(dst, x)
	floats.Mul(dst, d.gain[:len(dst)])
}

func (d decayed) EvalBatch(dst, x *mat.Dense) {
	evalBatch(d.Basis, dst, x)
	for j := range dst.RawMatrix().Rows {
		floats.Scale(d.gain[j], dst.RawRowView(j))
	}
}

func evalBatch(b pestr.Basis, dst, x *mat.Dense) {
	if batcher, ok := b.(pestr.Batcher); ok {
		batcher.EvalBatch(dst, x)
		return
	}
	k, n := dst.Dims()
	psi := make([]float64, k)
	for i := range n {
		b.Eval(psi, x.RawRowView(i))
		dst.SetCol(i, psi)
	}
}

// evalOne is Eval by way of EvalBatch.
func evalOne(b pestr.Batcher, dst, x []float64) {
	if len(dst) > 0 {
		b.EvalBatch(mat.NewDense(len(dst), 1, dst), mat.NewDense(1, len(x), x))
	}
}

// values returns the modes of a basis at the rows of x, one mode to a row.
func values(b pestr.Basis, x *mat.Dense) kernel.Mat {
	dst := kernel.New(len(b.Eigenvalues()), x.RawMatrix().Rows)
	evalBatch(b, dst.Dense(), x)
	return dst
}

func quadratureOf(b pestr.Basis, density int) (*mat.Dense, []float64) {
	if integrator, ok := b.(pestr.Integrator); ok {
		return integrator.Quadrature(density)
	}
	return nil, nil
}

// capacityOf returns what divides a source at x.
func capacityOf(b pestr.Basis, x []float64) float64 {
	if storing, ok := b.(interface{ Capacity(x []float64) float64 }); ok {
		return storing.Capacity(x)
	}
	return 1
}

// nodesOf returns the points of a finite domain, or nil.
func nodesOf(b pestr.Basis) *mat.Dense {
	if nodal, ok := b.(pestr.Nodal); ok {
		return nodal.Nodes()
	}
	return nil
}
