// Plate follows heat in an L-shaped plate whose edges are held cold, from
// simulated readings.
//
// No formula gives the modes of this shape, so the operator computes them. The
// program states only the region and the physics.
package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
	"github.com/pestr/pestr/operators"
)

func main() { tutorial.Main("plate", lesson) }

const diffusivity = 1e-4 // m²/s, about that of aluminium

// heat is an exact solution, in kelvin above the edges. Each of its terms vanishes
// on the edges of the three unit squares that make up the plate.
func heat(x []float64, t float64) (u float64) {
	if x[0] > 1 && x[1] > 1 {
		return math.NaN()
	}
	for _, term := range [][3]float64{{1, 1, 20}, {2, 1, 8}, {1, 3, -5}} {
		m, n := term[0]*math.Pi, term[1]*math.Pi
		u += term[2] * math.Sin(m*x[0]) * math.Sin(n*x[1]) * math.Exp(-diffusivity*(m*m+n*n)*t)
	}
	return u
}

func lesson(ctx context.Context, out io.Writer, picture string) error {
	plate := operators.RBF{
		Region:      operators.Polygon{Vertices: [][2]float64{{0, 0}, {2, 0}, {2, 1}, {1, 1}, {1, 2}, {0, 2}}},
		Boundary:    operators.Dirichlet(),
		Diffusivity: diffusivity,
	}
	// Compute the modes once. Reuse serves them to any number of fits.
	basis, err := plate.Eigenpairs(ctx, 60)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "The lowest eigenvalue is %.5f D, against the published 9.63972 D.\n",
		basis.Eigenvalues()[0]/diffusivity)

	var sensors []float64
	for rng := rand.New(rand.NewPCG(1, 1)); len(sensors) < 2*120; {
		if x := []float64{2 * rng.Float64(), 2 * rng.Float64()}; basis.Contains(x) {
			sensors = append(sensors, x...)
		}
	}
	data := tutorial.Observe(mat.NewDense(120, 2, sensors), tutorial.Span(20, 0, 600), heat, 0.5)
	model, err := pestr.Regressor{Operator: operators.Reuse(basis)}.Fit(ctx, data)
	if err != nil {
		return err
	}
	ise, err := model.ISE(ctx, func(x []float64) float64 { return heat(x, 0) })
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "From simulated readings with noise of 0.5 K, the initial state is off by %.1f K.\n",
		math.Sqrt(ise/3))

	fitted := tutorial.Field(model)
	rows := []figure.Row{{Label: "K above the edges", Diverging: true}, {Label: "error, K", Diverging: true}}
	for _, t := range []float64{0, 150, 600} {
		rows[0].Panels = append(rows[0].Panels, tutorial.Picture(fmt.Sprintf("Fitted, %g s", t), fitted, t, 2, 2, 80))
		rows[1].Panels = append(rows[1].Panels, tutorial.Picture(fmt.Sprintf("Error, %g s", t),
			func(x []float64, t float64) float64 { return fitted(x, t) - heat(x, t) }, t, 2, 2, 80))
	}
	return figure.Maps{Title: "Heat in an L-shaped plate, from 120 sensors (simulated data)",
		XLabel: "x (m)", YLabel: "y (m)",
		X: [2]float64{0, 2}, Y: [2]float64{0, 2}, Columns: 80, Rows: rows}.Save(picture)
}
