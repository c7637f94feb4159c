package operators

import (
	"cmp"
	"context"
	"math"
	"math/cmplx"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Coupled is several fields on one domain,
//
//	u′ + Transport·𝓛u = Rates·u,
//
// where u is the vector of fields, and 𝓛 is Operator, which acts on each. A point has one more coordinate than
// those of Operator: the number of its field, from 0. Row i of each matrix belongs to the equation of field i.
//
//	                         Transport          Rates
//	a decay chain            {{D₀, 0}, {0, D₁}}  {{−k₀, 0}, {k₀, −k₁}}
//	two temperatures         {{a₀, 0}, {0, a₁}}  {{−g₀, g₀}, {g₁, −g₁}}
//	u″ + γu′ + c²𝓛u = 0      {{0, 0}, {c², 0}}   {{0, 1}, {0, −γ}}         for the fields u and u′
//
// Any field may be unread, and each may have its own units: see [pestr.Multifield]. [pestr.Shrink] suits fields
// that are unread. Sources, boundary data and a known start are functions of the whole point, and so of the field.
// A source without a Shape or a Func acts on every field.
//
// The modes are those of Operator in one field at a time, and a matrix exponential evolves them exactly. Their
// eigenvalues only order them: [pestr.Model.Eigenvalues] has the rates of decay.
type Coupled struct {
	Operator  pestr.Operator
	Transport mat.Matrix // nil means the identity
	Rates     mat.Matrix // nil means 0
}

// coupledOperator names the inner operator in errors.
const coupledOperator = "the Operator of the Coupled"

// fieldMatrices holds the Transport and the Rates of a Coupled. Both are m×m, for m fields.
type fieldMatrices struct{ transport, rates kernel.Mat }

// matrices checks o, and returns copies of its matrices, with the default for any that is nil.
func (o Coupled) matrices() (e fieldMatrices, err error) {
	if err := checkInner(coupledOperator, o.Operator); err != nil {
		return e, err
	}
	fields := 1
	for _, m := range []mat.Matrix{o.Rates, o.Transport} {
		if !fault.IsNil(m) {
			fields, _ = m.Dims()
		}
	}
	if fields > modal.MaxFields {
		return e, fault.New(fault.ErrTooLarge, "%d fields, and the limit is %d; use a Matrix", fields, modal.MaxFields)
	}
	read := func(name string, m mat.Matrix, otherwise kernel.Mat) (kernel.Mat, error) {
		if fault.IsNil(m) {
			return otherwise, nil
		}
		if rows, cols := m.Dims(); rows != fields || cols != fields || fields == 0 {
			return otherwise, invalid("the shapes do not match: %s is %d×%d; Transport and Rates must be square, with a "+
				"row for each of the %d fields", name, rows, cols, fields)
		}
		own := kernel.View(m).Clone()
		if !fault.Finite(own.Data...) {
			return own, invalid("%s is %v; give finite values", name, own.Data)
		}
		return own, nil
	}
	if e.transport, err = read("Transport", o.Transport, kernel.Identity(fields)); err != nil {
		return e, err
	}
	e.rates, err = read("Rates", o.Rates, kernel.New(fields, fields))
	return e, err
}

func (e fieldMatrices) fields() int { return e.rates.Rows }

// generator returns the matrices Rates − μⱼ·Transport, which govern the fields in an eigenfunction of 𝓛 with the
// eigenvalue μⱼ. For n eigenvalues they are transposed and packed m×mn, as a batch of [expint.Exponential]: element
// (f, g·n + j) is the rate at which field f feeds field g in eigenfunction j.
func (e fieldMatrices) generator(eigenvalues []float64) kernel.Mat {
	m, n := e.fields(), len(eigenvalues)
	a := kernel.New(m, m*n)
	for from := range m {
		for to := range m {
			own := floats.ScaleTo(a.Row(from)[to*n:][:n], -e.transport.At(to, from), eigenvalues)
			floats.AddConst(e.rates.At(to, from), own)
		}
	}
	return a
}

// spectralBounds returns the greatest real part and the greatest modulus of the eigenvalues of a square matrix.
// Both are 0 if the eigenvalues cannot be found.
func spectralBounds(a kernel.Mat) (abscissa, radius float64) {
	var eigen mat.Eigen
	if !fault.Finite(a.Data...) || !eigen.Factorize(a.Dense(), mat.EigenNone) {
		return 0, 0
	}
	abscissa = math.Inf(-1)
	for _, z := range eigen.Values(nil) {
		abscissa, radius = max(abscissa, real(z)), max(radius, cmplx.Abs(z))
	}
	return abscissa, radius
}

// checkWellPosed returns an error if the growth rate of the fields rises without bound with the eigenvalue μ of 𝓛,
// that is, as their detail gets finer. It compares the growth rates at two values of μ far above the given
// eigenvalue.
func (e fieldMatrices) checkWellPosed(eigenvalue float64) error {
	const (
		fine     = 1e4  // times the eigenvalue: a μ at which Transport should outweigh Rates
		finer    = 1e6  // times the eigenvalue: a hundred times that μ
		rounding = 1e-9 // of the spectral radius: a lesser growth rate is rounding error
	)
	growth, _ := spectralBounds(e.generator([]float64{fine * eigenvalue}))
	finerGrowth, radius := spectralBounds(e.generator([]float64{finer * eigenvalue}))

	// Even a growth rate that goes as √μ has risen tenfold, so a fivefold rise marks an unbounded one.
	if finerGrowth > 5*max(growth, 0) && finerGrowth > rounding*radius {
		return invalid("the Coupled equations are ill-posed, as backward diffusion is: fine detail would grow " +
			"without bound. They are u′ + Transport·𝓛u = Rates·u, so check the signs in Transport")
	}
	return nil
}

// nominalRates returns, for each eigenvalue μ of 𝓛, one rate that stands for all the fields in that eigenfunction:
//
//	slope·(μ − μ₀) + r₀,
//
// where μ₀ is the lowest eigenvalue, r₀ the slowest true rate of decay there, and slope the spectral radius of
// Transport. The rates are linear in μ so that a prior on the modes does not change with the matrices.
func (e fieldMatrices) nominalRates(eigenvalues []float64) []float64 {
	const rounding = 1e-12 // of the spectral radius: a lesser growth rate counts as 0
	distinct := slices.Compact(slices.Sorted(slices.Values(eigenvalues)))
	growth, radius := spectralBounds(e.generator(distinct[:1]))
	if math.Abs(growth) <= rounding*radius {
		growth = 0
	}
	_, slope := spectralBounds(e.transport)
	if slope == 0 && len(distinct) > 1 { // Transport is nilpotent, as for a wave, whose frequency gives the scale
		_, frequency := spectralBounds(e.generator(distinct[1:2]))
		slope = cmp.Or(frequency/(distinct[1]-distinct[0]), 1)
	}
	rates := make([]float64, len(eigenvalues))
	for j, mu := range eigenvalues {
		rates[j] = slope*(mu-distinct[0]) - growth
	}
	return rates
}

// hasScalarTransport reports whether Transport is a multiple of the identity, and so commutes with Rates.
func (e fieldMatrices) hasScalarTransport() bool {
	multiple := kernel.Identity(e.fields())
	multiple.Scale(e.transport.At(0, 0))
	return slices.Equal(multiple.Data, e.transport.Data)
}

// Eigenpairs returns the first k modes: the lowest of Operator in each field, then its next, and so on. The
// basis is a [pestr.Evolver] and a [pestr.Multifield].
func (o Coupled) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	e, err := o.matrices()
	if err := cmp.Or(checkRequest(ctx, k), err); err != nil {
		return nil, err
	}
	m := e.fields()
	shapes, err := innerModes(ctx, coupledOperator, o.Operator, (k+m-1)/m)
	if err != nil {
		return nil, err
	}
	inner := viewOf(shapes)
	if inner.fields > 0 || inner.hasBoundPool() {
		return nil, invalid("%s has several fields itself, or a bound pool; state them all as fields of one Coupled",
			coupledOperator)
	}
	if err := e.checkWellPosed(kernel.MaxAbs(inner.eigenvalues)); err != nil {
		return nil, err
	}

	// Mode j·m + f starts as mode j of Operator, in field f alone.
	start := fieldBasis{shapes: shapes, fields: m}
	for j, rate := range e.nominalRates(inner.eigenvalues) {
		for f := range m {
			start.add(j, f, rate)
		}
	}
	v := viewOf(start)
	if inner.errors != nil { // the errors scale as the nominal rates do
		v.errors = indices.Gather(inner.errors, start.shape)
		_, slope := spectralBounds(e.transport)
		floats.Scale(slope, v.errors)
	}
	switch {
	case inner.evolve == nil, e.hasScalarTransport(): // the exchange between fields separates from the motion in space
		v.evolve = e.evolution(start, inner)
	case inner.column != nil: // a built-in operator on a line
		// A built-in operator may be called at any time, so its system is built on first use. A calibration often
		// needs only the eigenvalues.
		o = Coupled{Operator: inner.column.operator, Transport: e.transport.Dense(), Rates: e.rates.Dense()}
		v = v.carriedBy(func() (*galerkinSystem, error) { return reducedSystem(context.WithoutCancel(ctx), o.Reduce, start) })
	default: // the caller's operator may be called only during Eigenpairs
		s, err := reducedSystem(ctx, o.Reduce, start)
		if err != nil {
			return nil, err
		}
		v = v.carriedBy(func() (*galerkinSystem, error) { return s, nil })
	}

	// The true rates of decay come from the eigenvalues of the generator.
	v.decayRates = sync.OnceValue(func() []float64 {
		if rates := expint.NewExponential(e.generator(inner.DecayRates())).DecayRates(); rates != nil {
			return rates
		}
		return start.rates
	})
	return firstModes(v.basis(), k), nil
}

// evolution returns the Evolve function for the two cases that need no Galerkin system. If the modes of 𝓛 just
// decay, the fields of mode j mix by exp((Rates − μⱼ·Transport)t). Otherwise Transport must be τ times the
// identity: the modes of 𝓛 then evolve for the time τt, and the fields of all of them mix by exp(Rates·t).
func (e fieldMatrices) evolution(start fieldBasis, inner view) func(elapsed float64) (pestr.Basis, error) {
	eigenvalues := inner.eigenvalues
	if inner.evolve != nil {
		eigenvalues = []float64{0}
	}
	ladder, n := expint.NewExponential(e.generator(eigenvalues)), len(eigenvalues)
	return func(elapsed float64) (_ pestr.Basis, err error) {
		if err := checkElapsed(elapsed); err != nil {
			return nil, err
		}
		later := start
		if inner.evolve != nil {
			if later.shapes, err = inner.evolve(e.transport.At(0, 0) * elapsed); err != nil {
				return nil, err
			}
		}
		// Start each system of the batch from the identity, and advance it to its matrix exponential.
		later.mixing = kernel.New(e.fields(), e.fields()*n)
		for f := range e.fields() {
			floats.AddConst(1, later.mixing.Row(f)[f*n:][:n])
		}
		ladder.Advance(later.mixing, elapsed)
		return later, nil
	}
}

// Reduce makes the operator [pestr.Reducible].
func (o Coupled) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	e, err := o.matrices()
	if err != nil {
		return nil, err
	}

	// Reduce 𝓛 in one set of functions that suits every field's part of every load.
	var fieldLoads []pestr.Load
	for _, l := range loads {
		for f := range e.fields() {
			fieldLoads = append(fieldLoads, inField(l, f))
		}
	}
	inner, err := reduceAny(ctx, o.Operator, n, fieldLoads)
	if err != nil {
		return nil, err
	}
	r, err := e.coupleFields(inner)
	if err != nil {
		return nil, err
	}
	shapes := len(inner.Basis.Eigenvalues())
	r.Project = func(l pestr.Load) ([]float64, error) {
		g := kernel.New(e.fields(), shapes)
		for f := range g.Rows {
			own, err := inner.Project(inField(l, f))
			if err != nil {
				return nil, err
			}
			copy(g.Row(f), own)
		}
		if l.On != (pestr.Side{}) { // boundary data acts through Transport·𝓛
			g = kernel.Product(e.transport, g)
		}
		return g.Data, nil
	}
	return r, nil
}

// inField returns the part of a load in one field, as a function of the coordinates of space alone.
func inField(l pestr.Load, field int) pestr.Load {
	whole := l.Shape
	l.Shape = func(x []float64) float64 { return whole(append(slices.Clip(x), float64(field))) }
	return l
}

// coupleFields turns a reduction of 𝓛 in n functions into one of all m fields, without its Project. Function
// f·n + j is function j of inner in field f.
func (e fieldMatrices) coupleFields(inner *pestr.Reduction) (*pestr.Reduction, error) {
	// maxDense is the most functions in a dense Coupling. Its exponential takes a minute at that size.
	const maxDense = 4096
	eigenvalues := inner.Basis.Eigenvalues()
	m, n := e.fields(), len(eigenvalues)
	functions, batch := fieldBasis{shapes: inner.Basis, fields: m}, e.generator(eigenvalues)
	if inner.Coupling == nil {
		// Only the fields of one function feed each other, so the Coupling is a batch of m×m systems. Each function
		// decays at its nominal rate, which is added back on the diagonal so that Ω − Λ is the generator.
		nominal := e.nominalRates(eigenvalues)
		for i := range m * n {
			functions.add(i%n, i/n, nominal[i%n])
			batch.Row(i / n)[i] += nominal[i%n]
		}
		return &pestr.Reduction{Basis: functions, Coupling: batch.Dense()}, nil
	}
	if m*n > maxDense {
		return nil, fault.New(fault.ErrTooLarge, "%d fields under a drift need %d functions, and the limit is %d; "+
			"set Equation.Modes or MaxK to fewer", m, m*n, maxDense)
	}

	// A drift couples the functions too, so the Coupling is dense: Transportᵀ ⊗ drift, plus the generator off its
	// diagonal. The generator's diagonal gives the functions' rates.
	drift, coupling := kernel.View(inner.Coupling), kernel.New(m*n, m*n)
	for i := range m * n {
		from, j := i/n, i%n
		for to := range m {
			kernel.Axpy(coupling.Row(i)[to*n:][:n], e.transport.At(to, from), drift.Row(j))
			if to != from {
				coupling.Row(i)[to*n+j] += batch.At(from, to*n+j)
			}
		}
		functions.add(j, from, -batch.At(from, i))
	}
	return &pestr.Reduction{Basis: functions, Coupling: coupling.Dense()}, nil
}
