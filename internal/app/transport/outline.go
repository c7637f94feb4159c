package transport

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/app/table"
	"github.com/pestr/pestr/operators"
)

// ReadOutline reads a table of vertices, and returns the region that they bound. A loop ends where it comes back to its
// first vertex, and any loops after the first are holes.
func ReadOutline(path string, o table.Options) (operators.Region, error) {
	b, err := record.ReadFile(path, table.MaxBytes)
	if err != nil {
		return nil, err
	}
	x, y, err := vertices(b, o)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	var loops []operators.Region
	var loop [][2]float64
	for i := range x {
		loop = append(loop, [2]float64{x[i], y[i]})
		if closed := len(loop) > 3 && loop[0] == loop[len(loop)-1]; closed || i == len(x)-1 {
			loops, loop = append(loops, operators.Polygon{Vertices: loop}), nil
		}
	}
	return operators.Perforated{Outer: loops[0], Holes: loops[1:]}, nil
}

// vertices parses the columns x and y of a file, or its only two columns.
func vertices(b []byte, o table.Options) (x, y []float64, err error) {
	named := func(t *table.Table) bool { return len(t.Find("x")) == 1 && len(t.Find("y")) == 1 }
	o.Sheet = "" // -sheet is meant for the file of readings
	t, err := table.Open(b, o, named)
	if err != nil {
		return nil, nil, err
	}
	columns := []int{0, 1}
	if named(t) {
		columns = slices.Concat(t.Find("x"), t.Find("y"))
	} else if len(t.Header) != 2 {
		return nil, nil, errors.New("an outline needs the columns x and y, or just two")
	}
	c, err := t.Read(columns)
	if err != nil {
		return nil, nil, err
	}
	x, badX := c.Numbers(columns[0])
	y, badY := c.Numbers(columns[1])
	for row := 0; badX == nil && badY == nil && row < len(x); row++ {
		if math.IsNaN(x[row] + y[row]) {
			return nil, nil, fmt.Errorf("line %d lacks a coordinate; fill it in, or remove the row", c.Lines[row])
		}
	}
	return x, y, cmp.Or(badX, badY)
}

// boundsOf returns the bounding box of a region whose edges are straight.
func boundsOf(region operators.Region) []operators.Axis {
	axes := slices.Repeat([]operators.Axis{{Min: math.Inf(1), Max: math.Inf(-1)}}, 2)
	for _, edge := range slices.Concat(region.Outline()...) {
		for a, v := range edge(0) {
			axes[a].Min, axes[a].Max = min(axes[a].Min, v), max(axes[a].Max, v)
		}
	}
	return axes
}
