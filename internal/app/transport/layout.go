package transport

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/operators"
)

// A layout is the readings in the form that the library takes.
type layout struct {
	Data  pestr.Data
	Index []int // for each reading, its index among the values of Data
}

// arrange returns the layout of the readings. Readings that mostly repeat the same sites become a pestr.Series, which
// is much faster to fit than pestr.Points.
func (e *Experiment) arrange() (layout, error) {
	times := make([]float64, len(e.Readings))
	for i, r := range e.Readings {
		times[i] = r.T
	}
	if e.Mean {
		means, err := operators.Means(e.Axes[0], int(e.Geometry), times, valuesOf(e.Readings))
		return layout{Data: means, Index: indices.Range(len(times))}, err
	}
	if series, ok := e.asSeries(); ok {
		return series, nil
	}
	places := mat.NewDense(len(times), e.Dim, nil)
	for i, r := range e.Readings {
		places.SetRow(i, r.X[:e.Dim])
	}
	return layout{Data: pestr.Points{X: places, T: times, U: valuesOf(e.Readings)}, Index: indices.Range(len(times))}, nil
}

// asSeries arranges the readings as a matrix of times × sites, with NaN in the empty cells. It fails if over half of
// the cells would be empty. A second reading at one place and time opens a new row.
func (e *Experiment) asSeries() (_ layout, ok bool) {
	sites, rows := map[[3]float64]int{}, map[float64]int{}
	var places, times, u []float64
	for _, r := range e.Readings {
		if _, known := sites[r.X]; !known {
			sites[r.X] = len(sites)
			places = append(places, r.X[:e.Dim]...)
		}
	}
	index := make([]int, len(e.Readings))
	for i, r := range e.Readings {
		if row, known := rows[r.T]; !known || !math.IsNaN(u[row*len(sites)+sites[r.X]]) {
			if len(u)+len(sites) > 2*len(e.Readings) {
				return layout{}, false
			}
			rows[r.T], times = len(times), append(times, r.T)
			u = append(u, slices.Repeat([]float64{math.NaN()}, len(sites))...)
		}
		index[i] = rows[r.T]*len(sites) + sites[r.X]
		u[index[i]] = r.U
	}
	series := pestr.Series{Sites: mat.NewDense(len(sites), e.Dim, places), T: times,
		U: mat.NewDense(len(times), len(sites), u)}
	return layout{Data: series, Index: index}, true
}

// explain rewrites the library's error for a reading outside the region, so that it names the line of the file. It
// returns any other error as it is.
func (e *Experiment) explain(err error) error {
	bad := new(pestr.DataError)
	if !errors.As(err, &bad) || !errors.Is(err, pestr.ErrOutside) {
		return err
	}
	var place []float64
	switch arranged, _ := e.arrange(); data := arranged.Data.(type) {
	case pestr.Points:
		place = mat.Row(nil, bad.Row, data.X)
	case pestr.Series:
		place = mat.Row(nil, bad.Row, data.Sites)
	default:
		return err
	}
	there := where(e.Readings, func(r record.Reading) bool { return slices.Equal(r.X[:e.Dim], place) })
	return fmt.Errorf("%s: the place %g is outside the outline; check the units of both", record.Lines(there[:1]), place)
}
