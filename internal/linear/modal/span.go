package modal

import (
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// MaxModes is the largest cutoff that anything may ask for.
const MaxModes = 1 << 18

const (
	// negligibleGap is the share of an eigenvalue's height, λⱼ − λ₀, below which its gap to a neighbour counts as none. It
	// is above the rounding error of closed forms, and far below the spacing of MaxModes distinct eigenvalues.
	negligibleGap = 1e-9

	// eigenvalueRounding is the rounding error of an eigenvalue, relative to its size. It matters when a large uniform
	// rate of decay lifts all the eigenvalues far above their heights.
	eigenvalueRounding = 1e-14
)

// CheckCutoff returns an error if the named setting, a number of modes k, is below least or above MaxModes.
func CheckCutoff(name string, k, least int) error {
	switch {
	case k < least:
		return fault.New(fault.ErrSetting, "%s is %d; it must be at least %d", name, k, least)
	case k > MaxModes:
		return fault.New(fault.ErrTooLarge, "%s is %d, and the limit is %d modes", name, k, MaxModes)
	}
	return nil
}

// Tied reports whether a cutoff of k would split a cluster of equal eigenvalues.
func Tied(eigenvalues []float64, k int) bool {
	if k == 0 || k >= len(eigenvalues) {
		return false
	}
	gap := math.Abs(eigenvalues[k] - eigenvalues[k-1])
	height := eigenvalues[k] - eigenvalues[0]
	return gap <= negligibleGap*height+eigenvalueRounding*math.Abs(eigenvalues[k])
}

// Spectrum is a basis whose eigenvalues are known to be finite and ascending. Spans are picked from it.
type Spectrum struct {
	Basis *Basis
	Asked int // how many eigenpairs the operator was asked for; numerical modes depend on it

	// Static gives each mode that is not Stationary a second column, which is constant in time.
	Static bool

	// Moving lists the modes that change although their eigenvalue is zero. FindMoving sets it.
	Moving []int

	movingOnce sync.Once  // guards the setting of Moving
	places     kernel.Mat // the places given to FindMoving, one to a row
}

// NewSpectrum returns the k lowest modes of the operator and one more, which shows whether a cutoff of k splits a
// cluster. It has fewer if the operator resolves no more. static sets Spectrum.Static.
func NewSpectrum(ctx context.Context, op Operator, k int, static bool) (*Spectrum, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	basis, err := op.Eigenpairs(ctx, k+1)
	if err != nil {
		return nil, err
	}
	for j, lambda := range basis.Rates {
		descends := j > 0 && lambda < basis.Rates[j-1] && !Tied(basis.Rates, j)
		if descends || !fault.Finite(lambda) {
			return nil, fault.New(fault.ErrOperator,
				"eigenvalue %d is %g; eigenvalues must be finite and ascending", j, lambda)
		}
	}
	return &Spectrum{Basis: basis, Asked: k + 1, Static: static}, nil
}

// Eigenvalues returns the eigenvalues of the whole basis. The caller must not change them.
func (s *Spectrum) Eigenvalues() []float64 { return s.Basis.Rates }

// Available returns how many of the first k modes the basis has.
func (s *Spectrum) Available(k int) int { return min(k, s.Basis.Len()) }

// Tied reports whether a cutoff of k would split a cluster.
func (s *Spectrum) Tied(k int) bool { return Tied(s.Basis.Rates, k) }

// WholeClusters returns the largest cutoff up to k that splits no cluster. It returns k itself if k lies within the
// first cluster, since no mode would remain.
func (s *Spectrum) WholeClusters(k int) int {
	for end := k; end > 0; end-- {
		if !s.Tied(end) {
			return end
		}
	}
	return k
}

// Stationary reports whether mode j stays as it is: its eigenvalue is zero, and it is not Moving.
func (s *Spectrum) Stationary(j int) bool { return s.isZero(j) && !slices.Contains(s.Moving, j) }

// isZero reports whether eigenvalue j is zero, or negligible beside the next eigenvalue.
func (s *Spectrum) isZero(j int) bool {
	lambda := s.Basis.Rates
	return lambda[j] == 0 || j+1 < len(lambda) && math.Abs(lambda[j]) <= negligibleGap*lambda[j+1]
}

// Span is the modes of a spectrum that a fit uses.
type Span struct {
	*Spectrum
	Picked  []int   // the index in the spectrum of each mode of the span
	Columns Columns // the columns of the picked modes; Columns.Mode counts within Picked
}

// Pick returns the span of the listed modes.
func (s *Spectrum) Pick(modes []int) *Span {
	var static func(int) bool
	if s.Static {
		static = func(j int) bool { return !s.Stationary(modes[j]) }
	}
	return &Span{Spectrum: s, Picked: modes, Columns: NewColumns(s.Basis.Pick(modes), static)}
}

// withBasis returns a copy of the spectrum with the given basis of the same modes. It keeps what FindMoving found.
func (s *Spectrum) withBasis(b *Basis) *Spectrum {
	spectrum := &Spectrum{Basis: b, Asked: s.Asked, Static: s.Static, places: s.places}
	spectrum.SetMoving(s.Moving)
	return spectrum
}

// Head returns the span of the first k modes.
func (s *Spectrum) Head(k int) *Span { return s.Pick(indices.Range(k)) }

// Len returns the number of modes.
func (s *Span) Len() int { return len(s.Picked) }

// Reach returns how many leading modes of the spectrum it takes to cover the span.
func (s *Span) Reach() int { return reach(s.Picked) }

// WithStatic returns the same modes with static columns.
func (s *Span) WithStatic() *Span {
	spectrum := s.withBasis(s.Basis)
	spectrum.Static = true
	return spectrum.Pick(s.Picked)
}

// Row returns a row of the design matrix: the value of each column at the point x, after the modes have evolved for the
// given time.
func (s *Span) Row(x []float64, elapsed float64) ([]float64, error) {
	start := s.Basis.At(x, s.Reach())
	var evolved []float64
	if s.Basis.Evolve != nil {
		later, err := s.Basis.Evolve(elapsed)
		if err != nil {
			return nil, err
		}
		evolved = later.At(x, len(start))
	}
	if s.Basis.Relax != nil {
		evolved = make([]float64, len(start))
		s.Basis.Relax(evolved, elapsed)
		floats.Mul(evolved, start)
	}
	row := make([]float64, s.Columns.Width())
	for j, mode := range s.Columns.Mode {
		if evolved != nil && !s.Columns.Static[j] {
			row[j] = evolved[s.Picked[mode]]
		} else {
			row[j] = start[s.Picked[mode]] * math.Exp(-s.Columns.Rate(j)*elapsed)
		}
	}
	return row, nil
}

// Blank returns a span whose one column is zero, for a fit with no modes. An lsq.Factor needs a column, and a zero
// column costs least. A constant column would be a steady term, for which design.Offsets adds a row.
func (s *Spectrum) Blank() *Span {
	span := s.Head(1)
	span.Columns = NewColumns(Zero(s.Basis.Dim), nil)
	return span
}
