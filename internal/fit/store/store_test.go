package store

import (
	"bytes"
	"math"
	"reflect"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func rods(Request) (evolve.Equation, error) {
	return evolve.Equation{Operator: rod.Operator(0.05)}, nil
}

// A file can pass its checksum and still be wrong, as from another program.
func TestPartsThatDoNotFitTogetherAreRefused(t *testing.T) {
	task := fit.Task{Data: rod.Read(rod.Field(0.05, 1, 2, 3), 15, 9, 0.1), Selector: choose.Fixed(3)}
	model := testkit.Must(task.Fit(t.Context(), testkit.Must(rods(Request{}))))
	load := func(change func(m *Model)) (*fitted.Model, error) {
		saved := testkit.Must(fromModel(model))
		change(&saved)
		var file bytes.Buffer
		require.NoError(t, write(&file, File{Model: &saved}))
		return LoadModel(t.Context(), &file, rods)
	}
	assert.Equal(t, model.Coefficients(), testkit.Must(load(func(*Model) {})).Coefficients())
	for name, change := range map[string]func(m *Model){
		"no modes":             func(m *Model) { m.Modes = nil },
		"a negative mode":      func(m *Model) { m.Modes = []int{-1, 0, 1} },
		"too many asked for":   func(m *Model) { m.Asked = 1 << 30 },
		"a short Coef":         func(m *Model) { m.Coef = m.Coef[:2] },
		"a NaN in it":          func(m *Model) { m.Coef = []float64{1, math.NaN(), 1} },
		"a short Root":         func(m *Model) { m.Root.Data = m.Root.Data[1:] },
		"a Probe of no shape":  func(m *Model) { m.Probe.Rows++ },
		"no Scale":             func(m *Model) { m.Scale = 0 },
		"an end before Origin": func(m *Model) { m.Last = -1 },
		"an empty neighbour":   func(m *Model) { m.Neighbours = []Model{{}} },
	} {
		_, err := load(change)
		assert.ErrorIs(t, err, fault.ErrFormat, name)
	}
}

func TestThePayloadRoundTripsAndRefusesEveryCut(t *testing.T) {
	want := File{Model: &Model{Coef: []float64{math.Inf(1), -2}, Warnings: [][2]string{{"a", "b"}}, Shrunk: true}}
	payload := encode(nil, reflect.ValueOf(want))
	var got File
	require.True(t, decode(payload, &got))
	assert.Equal(t, want, got)
	for n := range payload {
		assert.False(t, decode(payload[:n], new(File)))
	}
}
