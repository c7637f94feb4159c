package choose

import (
	"context"
	"go/build"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/lsq"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

// sequence is a Source with no data behind it: each of the rod's coefficients is
// known exactly, and the noise adds 1 to the RSS for each reading.
type sequence struct {
	alpha  func(j int) float64
	n      float64
	cheap  bool
	widths []int // of the spans that it has factored
}

func (s *sequence) Record() Record { return Record{Rows: int(s.n), N: s.n, Dim: 1} }

func (s *sequence) Modes(ctx context.Context, k int) (Supply, error) {
	spectrum, err := modal.NewSpectrum(ctx, rod.Operator(1), k, false)
	return Supply{Spectrum: spectrum, Count: k}, err
}

func (s *sequence) Factor(_ context.Context, span *modal.Span) (*lsq.Factor, error) {
	s.widths = append(s.widths, span.Len())
	f, rss := lsq.NewFactor(span.Len(), 0, 1), s.n
	for j := range maxCheapModes {
		if j >= span.Len() {
			rss += s.n * s.alpha(j) * s.alpha(j)
			continue
		}
		*f.L.Diag(j) = math.Sqrt(s.n)
		f.C.Set(0, j, math.Sqrt(s.n)*s.alpha(j))
	}
	f.T.Set(0, 0, math.Sqrt(rss))
	return f, nil
}

func (*sequence) Refine(context.Context, *modal.Span, Need) (*lsq.Factor, error) { return nil, nil }
func (s *sequence) Cheap(context.Context, int) (bool, error)                     { return s.cheap, nil }

// firstModes has signal in so many.
func firstModes(k int) func(j int) float64 {
	return func(j int) float64 {
		if j < k {
			return 1
		}
		return 0
	}
}

func TestTheCeilingDoublesUntilTheCutoffIsInItsLowerHalf(t *testing.T) {
	bic := Minimize{Name: "BIC", Criterion: BIC}
	for name, c := range map[string]struct {
		source sequence
		k      int
		widths []int
		warned bool
	}{
		"at once":        {source: sequence{alpha: firstModes(16), n: 2e4}, k: 16, widths: []int{32}},
		"after two more": {source: sequence{alpha: firstModes(33), n: 2e4}, k: 33, widths: []int{32, 64, 128}},
		"dense": {source: sequence{alpha: firstModes(3000), n: 1e9}, k: 2048,
			widths: []int{400, 800, 1600, 2048}, warned: true},
		"orthogonal": {source: sequence{alpha: firstModes(3000), n: 1e9, cheap: true},
			k: 3000, widths: []int{400, 800, 1600, 3200, 6400}},
	} {
		choice := testkit.Must(bic.Choose(t.Context(), &c.source))
		assert.Equal(t, c.k, choice.Span.Len(), name)
		assert.Equal(t, c.widths, c.source.widths, name)
		assert.Equal(t, c.warned, len(choice.Warnings) > 0, name)
	}
}

func TestACallersCeilingDoesNotGrow(t *testing.T) {
	for _, selector := range []Selector{Minimize{Criterion: AIC, MaxK: 20}, Shrink{MaxK: 20}, AxisBIC{MaxK: []int{20}}} {
		src := &sequence{alpha: firstModes(50), n: 2e4}
		choice := testkit.Must(selector.Choose(t.Context(), src))
		assert.Equal(t, []int{20}, src.widths)
		require.Len(t, choice.Warnings, 1)
		assert.Equal(t, fault.WarnCeiling, choice.Warnings[0].Kind)
	}
}

// The seam holds only while this package cannot name a sample.
func TestNoSelectorCanSeeTheData(t *testing.T) {
	imports := testkit.Must(build.ImportDir(".", 0)).Imports
	for _, stage := range []string{"design", "evolve", "fit"} {
		assert.NotContains(t, imports, "github.com/pestr/pestr/internal/"+stage)
	}
	assert.Contains(t, imports, "github.com/pestr/pestr/internal/num/lsq")
}
