package studies_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

var (
	innerHides = []string{"inner Reuse", "inner function"}
	outerHides = []string{"outer Reuse", "outer function"}
	anySource  = []string{"series", "unknown source", "brief source", "boundary data"}
	knownStart = []string{"known start", "known step"}
)

// refusals lists what may be refused: the words of docs/limits.md, and sets of features, one from each of which it
// takes.
var refusals = []struct {
	documented string
	features   [][]string
}{
	{"A reaction with `Shrink`", [][]string{{"reaction"}, {"Shrink", "Static", "unknown source", "Offsets", "Correlated"}}},
	{"A reaction on `Binding`, `FluxConcentration`", [][]string{{"reaction"}, {"binding", "flux"}}},
	{"`Offsets` with `Poisson`", [][]string{{"Offsets"}, {"Poisson"}}},
	{"`Static` with `Initial` and no selector", [][]string{{"Static"}, knownStart, {"no selector"}}},
	{"`Discrepancy` with a reaction, `Poisson`", [][]string{{"Discrepancy"}, {"reaction", "Poisson"}}},
	{"Boundary data behind `Reuse`", [][]string{{"boundary data"}, slices.Concat(innerHides, outerHides)}},
	{"A source on a `Relaxer`", [][]string{anySource, {"binding"}, outerHides}},
	{"on a basis with no quadrature", [][]string{slices.Concat(anySource, knownStart), {"flux"}, outerHides}},
	{"`Binding` of modes that travel", [][]string{{"binding"}, {"ring"}}},
	{"on a `Binding` whose operator has [strong drift]", [][]string{
		slices.Concat(anySource, knownStart), {"binding"}, {"strong drift"}, innerHides,
	}},
	{"A `Binding` inside another, inside a `Product`", [][]string{{"binding"}, {"outer Product"}}},
}

func (c *combination) mayBeRefused() bool {
	for _, r := range refusals {
		if !slices.ContainsFunc(r.features, func(set []string) bool { return !c.has(set...) }) {
			return true
		}
	}
	return false
}

func TestTheRefusalsAreDocumented(t *testing.T) {
	limits := string(Must(os.ReadFile("../../docs/limits.md")))
	for _, r := range refusals {
		assert.Contains(t, limits, r.documented)
	}
}

// Each draw must be right, warned of, or refused as documented. It must also give the same fit in
// another layout, and after it is saved and loaded. Give -rapid.seed for other draws.
func TestFeaturesWorkTogether(t *testing.T) {
	testkit.Draws(t, 5, 300)
	outcomes := map[string]int{}
	rapid.Check(t, func(t *rapid.T) {
		c := drawCombination(t)
		other := c.otherLayout()
		t.Log(strings.Join(c.features, ", "))
		m, err := c.Fit(Ctx, c.grid)
		if err != nil {
			refused := errors.Is(err, pestr.ErrSetting) || errors.Is(err, pestr.ErrOperator)
			require.True(t, refused && c.mayBeRefused(), "an undocumented refusal: %v", err)
			outcomes["refused"]++
			return
		}
		at, miss := c.check(m)
		switch {
		case miss == "":
			outcomes["right"]++
		case len(m.Warnings()) > 0:
			outcomes["warned"]++
		default:
			t.Fatal(miss)
		}

		want := Must(m.PredictAll(Ctx, at))
		require.InDeltaSlice(t, want, Must(Fit(t, c.Regressor, other).PredictAll(Ctx, at)), c.noise/4, "in another layout")
		var file bytes.Buffer
		require.NoError(t, m.Save(&file))
		loaded, err := pestr.LoadModel(Ctx, &file, c.Operator)
		require.NoError(t, err)
		require.InDeltaSlice(t, want, Must(loaded.PredictAll(Ctx, at)), 1e-9, "after loading")
		require.Equal(t, m.Warnings(), loaded.Warnings())
	})
	t.Log(outcomes)
	assert.GreaterOrEqual(t, outcomes["right"], 4*outcomes["warned"], "a warning must not be the usual way out")
}

// check compares a model with the truth between the sensors. It returns where, and describes any miss. A value
// is right if it is within about twice the noise, or four of its own standard errors.
func (c *combination) check(m *pestr.Model) (at pestr.Grid, miss string) {
	const fourErrors, close = 0.99994, 0.05
	nx, _ := c.cells()
	var cells []int
	for i := nx / 12; i < nx-nx/12; i += nx / 15 {
		cells = append(cells, i)
	}
	frames := []int{1, 5, 11}
	at = pestr.Grid{Axes: c.axes(cells), T: []float64{c.grid.T[1], c.grid.T[5], c.grid.T[11]}}
	lo, hi, err := m.IntervalAll(Ctx, at, fourErrors)
	if err != nil {
		return at, err.Error()
	}
	n := 0
	for _, frame := range frames {
		for _, i := range cells {
			for _, j := range c.rows() {
				want, got := c.truth(frame, i, j), (lo[n]+hi[n])/2
				if !(math.Abs(got-want) <= close || lo[n] <= want && want <= hi[n]) {
					return at, fmt.Sprintf("%.3f to %.3f for %.3f, at %.2f and time %.2f",
						lo[n], hi[n], want, c.place(i, j), c.grid.T[frame])
				}
				n++
			}
		}
	}
	return at, ""
}
