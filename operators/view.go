package operators

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A view holds a basis with each of its optional capabilities in a field. A wrapper takes the view of a basis,
// changes the fields that it means to, and returns [view.basis], so that it loses none of the other capabilities.
type view struct {
	functions   pestr.Basis // evaluates the modes, and has their domain and quadrature
	eigenvalues []float64   // their number is the view's number of modes, which may be fewer than functions has

	// Each of these is nil if the basis lacks the capability.
	errors     []float64                                  // of the eigenvalues, as in Approximate
	factors    []pestr.Basis                              // as in pestr.Tensor
	index      [][]int                                    // as in pestr.Tensor
	evolve     func(elapsed float64) (pestr.Basis, error) // as in pestr.Evolver
	relax      func(dst []float64, elapsed float64)       // as in pestr.Relaxer
	decayRates func() []float64                           // the true rates, if the eigenvalues only order the modes
	origin     *float64                                   // when the modes start, if the operator varies in time
	column     *column                                    // the built-in operator on a line whose modes these are
	fluxLaw    fluxLaw                                    // the coefficients of the flux, for modes on a line

	// scaledBinding says that the modes are those of a scaled Binding, whose column would have shown its bound pool.
	scaledBinding bool

	// These are the results of pestr.Multifield.Fields.
	fields      int
	fieldOfMode []int
}

// viewOf returns the view of a basis, with each optional interface that it implements. A basis that came from
// view.basis gives a copy of that view.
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
	if withRates, ok := b.(interface{ DecayRates() []float64 }); ok {
		v.decayRates = withRates.DecayRates
	}
	if origin, varies := originOf(b); varies {
		v.origin = &origin
	}
	if line, ok := b.(interface{ asColumn() *column }); ok {
		v = v.withColumn(line.asColumn())
	}
	if multifield, ok := b.(pestr.Multifield); ok {
		v.fields, v.fieldOfMode = multifield.Fields()
	}
	return v
}

// withColumn returns the view marked as the modes of the column c, with the flux law of c.
func (v view) withColumn(c *column) view {
	v.column, v.fluxLaw = c, c.fluxLaw()
	return v
}

// hasDerivedFields reports whether the later fields follow from field 0, as a flux does.
func (v view) hasDerivedFields() bool { return v.fields > 0 && v.fieldOfMode == nil }

// hasBoundPool reports whether the modes are known to have a hidden state, as those of a Binding do: they relax, or
// their column has a bound pool.
func (v view) hasBoundPool() bool {
	return v.relax != nil || v.scaledBinding || v.column != nil && v.column.binding.On > 0
}

// originOf returns the time at which the modes of b start, and true, if its operator varies in time.
func originOf(b pestr.Basis) (origin float64, varies bool) {
	if unsteady, ok := b.(interface{ Origin() (float64, bool) }); ok {
		return unsteady.Origin()
	}
	return 0, false
}

// basis returns the view as a pestr.Basis. Most optional methods can answer "none", as Factors and Quadrature can,
// and are always present. Evolve, Relax and EigenvalueErrors cannot, so the type is chosen to have just those that
// the view supports.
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

// These types add each combination of Evolve, Relax and EigenvalueErrors to a view.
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

// DecayRates returns the rates at which solutions decay, which are the eigenvalues unless the modes are carried.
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

// firstModes returns the first k modes of b, with all of its capabilities.
func firstModes(b pestr.Basis, k int) pestr.Basis {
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
			return firstModes(later, k), nil
		}
	}
	return v.basis()
}

// withoutEvolution returns the same functions as modes that just decay, and belong to no column.
func (v view) withoutEvolution() view {
	v.evolve, v.relax, v.decayRates, v.origin, v.column = nil, nil, nil, nil, nil
	v.scaledBinding = false
	return v
}

// scaled returns the view of scale·𝓛 + shift, given the view of 𝓛. The modes are the same, and each eigenvalue λ
// becomes scale·λ + shift. In a time t, a mode evolves as it does under 𝓛 in scale·t, times e^(−shift·t).
// The result has no column, since the coefficients in the column of 𝓛 are not scaled.
func (v view) scaled(scale, shift float64) view {
	mapRates := func(rates []float64, shift float64) []float64 {
		mapped := floats.ScaleTo(make([]float64, len(rates)), scale, rates)
		floats.AddConst(shift, mapped)
		return mapped
	}
	scaled := v
	scaled.eigenvalues, scaled.factors, scaled.column = mapRates(v.eigenvalues, shift), nil, nil
	scaled.fluxLaw, scaled.scaledBinding = v.fluxLaw.times(scale), v.hasBoundPool()
	if v.errors != nil {
		scaled.errors = mapRates(v.errors, 0)
	}
	for a, factor := range v.factors {
		own := 0.0
		if a == 0 { // the eigenvalues of the factors add up, so one takes the shift
			own = shift
		}
		scaled.factors = append(scaled.factors, viewOf(factor).scaled(scale, own).basis())
	}
	if v.decayRates != nil {
		scaled.decayRates = func() []float64 { return mapRates(v.decayRates(), shift) }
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
			return decayedBasis{later, slices.Repeat([]float64{math.Exp(-shift * elapsed)}, len(v.eigenvalues))}, nil
		}
	}
	return scaled
}

// A decayedBasis is a basis with mode j multiplied by gain[j]. It serves as a result of Evolve, which is only
// evaluated, so it need keep no other capability.
type decayedBasis struct {
	pestr.Basis
	gain []float64
}

// decay returns the modes of b times e^(−λ·elapsed).
func decay(b pestr.Basis, elapsed float64) decayedBasis {
	eigenvalues := b.Eigenvalues()
	gain := make([]float64, len(eigenvalues))
	for j, lambda := range eigenvalues {
		if lambda*elapsed < 200 { // past that the gain stays 0, which keeps products clear of the slow subnormal numbers
			gain[j] = math.Exp(-lambda * elapsed)
		}
	}
	return decayedBasis{b, gain}
}

func (d decayedBasis) Eval(dst, x []float64) {
	d.Basis.Eval(dst, x)
	floats.Mul(dst, d.gain[:len(dst)])
}

func (d decayedBasis) EvalBatch(dst, x *mat.Dense) {
	evalBatch(d.Basis, dst, x)
	for j := range dst.RawMatrix().Rows {
		floats.Scale(d.gain[j], dst.RawRowView(j))
	}
}

// evalBatch sets dst[j, i] to mode j of b at row i of x, point by point unless b is a Batcher.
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

// evalOne implements Eval by way of EvalBatch.
func evalOne(b pestr.Batcher, dst, x []float64) {
	if len(dst) > 0 {
		b.EvalBatch(mat.NewDense(len(dst), 1, dst), mat.NewDense(1, len(x), x))
	}
}

// evalAll returns all the modes of b at the rows of x, modes×points.
func evalAll(b pestr.Basis, x *mat.Dense) kernel.Mat {
	dst := kernel.New(len(b.Eigenvalues()), x.RawMatrix().Rows)
	evalBatch(b, dst.Dense(), x)
	return dst
}

// quadratureOf returns the quadrature of an Integrator, and nil for any other basis.
func quadratureOf(b pestr.Basis, density int) (*mat.Dense, []float64) {
	if integrator, ok := b.(pestr.Integrator); ok {
		return integrator.Quadrature(density)
	}
	return nil, nil
}

// capacityOf returns the capacity C that divides a source at x, which is 1 unless b has a Capacity method.
func capacityOf(b pestr.Basis, x []float64) float64 {
	if withCapacity, ok := b.(interface{ Capacity(x []float64) float64 }); ok {
		return withCapacity.Capacity(x)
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
