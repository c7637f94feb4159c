package noise

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func TestJunkStandsOutFromItsNeighboursWithoutAFit(t *testing.T) {
	data := rod.Read(rod.Field(0.05, 1, 2, 1), 20, 20, 0.05)
	data.U().Data[0], data.U().Data[211] = 40, -40
	require.NoError(t, data.Survey(t.Context(), parallel.Serial))
	assert.Equal(t, []int{0, 211}, localOutliers(data))
}

func TestReadingsAtOnePlaceShareAnOffset(t *testing.T) {
	data := &design.Sample{Scattered: true, Sites: kernel.Wrap([]float64{7, 3, 7, 3, 5}, 5, 1),
		T: []float64{0, 0, 1, 1, 1}}
	data = data.WithU(kernel.New(1, 5))
	require.NoError(t, data.Survey(t.Context(), parallel.Serial))
	assert.Equal(t, []int{0, 1, 0, 1, 2}, testkit.Must(WithOffsets(data)).Offsets.Site)
}
