package operators_test

import (
	"context"
	"fmt"
	"log"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

func printEigenvalues(op pestr.Operator, k int) {
	basis, err := op.Eigenpairs(context.Background(), k)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.4f\n", basis.Eigenvalues())
}

// A plate with one cold edge. The zero Boundary is an insulated one.
func ExampleLaplacian() {
	printEigenvalues(operators.Laplacian{
		Axes:        []operators.Axis{{Max: math.Pi, Lower: operators.Dirichlet()}, {Max: math.Pi}},
		Diffusivity: 1,
	}, 4)
	// Output:
	// [0.2500 1.2500 2.2500 3.2500]
}

// Silt settles in a closed column. The zero eigenvalue is its steady state.
func ExampleAdvectionDiffusion() {
	printEigenvalues(operators.AdvectionDiffusion{
		Axes:        []operators.Axis{{Max: math.Pi, Lower: operators.NoFlux(), Upper: operators.NoFlux()}},
		Diffusivity: 1,
		Velocity:    []float64{-2},
	}, 3)
	// Output:
	// [0.0000 2.0000 5.0000]
}

// A wall of two layers, cold on both faces.
func ExampleSturmLiouville() {
	printEigenvalues(operators.SturmLiouville{
		Axis: operators.Axis{Max: 1, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()},
		Diffusivity: func(x float64) float64 {
			if x < 0.25 {
				return 0.1
			}
			return 0.9
		},
		Breaks: []float64{0.25},
	}, 3)
	// Output:
	// [3.9478 15.7914 35.5306]
}

// A cylinder is a disk and an interval. Its points are (x, y, z).
func ExampleProduct() {
	printEigenvalues(operators.Product{
		operators.Disk{Radius: 1, Boundary: operators.Dirichlet(), Diffusivity: 1},
		operators.Laplacian{Axes: []operators.Axis{{Max: math.Pi}}, Diffusivity: 1},
	}, 3)
	// Output:
	// [5.7832 6.7832 9.7832]
}

// An insulated square plate, cooled by a pipe through it. The pipe is edge 4,
// after the four of the square.
func ExampleRBF() {
	printEigenvalues(operators.RBF{
		Region: operators.Perforated{
			Outer: operators.Polygon{Vertices: [][2]float64{{-2, -2}, {2, -2}, {2, 2}, {-2, 2}}},
			Holes: []operators.Region{operators.Ellipse{A: 1, B: 1}},
		},
		Edges:       map[int]operators.Boundary{4: operators.Dirichlet()},
		Diffusivity: 1,
		Tolerance:   1e-6,
	}, 3)
	// Output:
	// [1.0305 1.2177 1.2177]
}

// A drum's modes come in pairs, a cosine and a sine around the centre, but for those
// that depend on the radius alone.
func ExampleDisk() {
	printEigenvalues(operators.Disk{Radius: 1, Boundary: operators.Dirichlet(), Diffusivity: 1}, 6)
	// Output:
	// [5.7832 14.6820 14.6820 26.3746 26.3746 30.4713]
}

// A wall that loses heat to its surroundings lies between an insulated and a cold one.
func ExampleRobin() {
	for _, wall := range []operators.Boundary{operators.Neumann(), operators.Robin(2), operators.Dirichlet()} {
		printEigenvalues(operators.Laplacian{Axes: []operators.Axis{{Max: 1, Upper: wall}}, Diffusivity: 1}, 1)
	}
	// Output:
	// [0.0000]
	// [1.1597]
	// [2.4674]
}

// Compute costly modes once, and serve any leading part of them.
func ExampleReuse() {
	graded := operators.SturmLiouville{Axis: operators.Axis{Max: 1}, Diffusivity: math.Exp}
	basis, err := graded.Eigenpairs(context.Background(), 40)
	if err != nil {
		log.Fatal(err)
	}
	printEigenvalues(operators.Reuse(basis), 3)
	// Output:
	// [0.0000 15.8382 63.6477]
}

// A tide carries a wave around a ring, forward and back again.
func ExampleTimeVarying() {
	tide := operators.TimeVarying{
		Axis:        operators.Axis{Max: 1, Lower: operators.Periodic(), Upper: operators.Periodic()},
		Diffusivity: func(_, _ float64) float64 { return 1e-3 },
		Velocity:    func(_, t float64) float64 { return 0.2 * math.Cos(t) },
	}
	x := floats.Span(make([]float64, 101), 0, 1)
	start := pestr.Grid{Axes: [][]float64{x}, T: []float64{0}}
	for _, place := range x {
		start.U = append(start.U, math.Cos(2*math.Pi*(place-0.5)))
	}
	model, err := pestr.Regressor{Operator: tide, Select: pestr.Fixed(3)}.Fit(context.Background(), start)
	if err != nil {
		log.Fatal(err)
	}
	for _, t := range []float64{math.Pi / 2, math.Pi} {
		u, err := model.PredictAll(context.Background(), pestr.Grid{Axes: start.Axes, T: []float64{t}})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("t = %.2f: the crest is at %.2f, true %.2f\n", t, x[floats.MaxIdx(u)], 0.5+0.2*math.Sin(t))
	}
	// Output:
	// t = 1.57: the crest is at 0.70, true 0.70
	// t = 3.14: the crest is at 0.50, true 0.50
}

// Two materials meet at x = ¼ in a strip with cold ends. The mesh finds the join by itself,
// and the lowest mode is that of the wall of two layers in the example of SturmLiouville.
func ExampleFEM() {
	printEigenvalues(operators.FEM{
		Region: operators.Polygon{Vertices: [][2]float64{{0, 0}, {1, 0}, {1, 0.2}, {0, 0.2}}},
		Edges:  map[int]operators.Boundary{1: operators.Dirichlet(), 3: operators.Dirichlet()},
		DiffusivityAt: func(x, _ float64) (xx, xy, yy float64) {
			if x < 0.25 {
				return 0.1, 0, 0.1
			}
			return 0.9, 0, 0.9
		},
		Tolerance: 1e-6,
	}, 1)
	// Output:
	// [3.9478]
}

// Two cells that do not touch each keep their own dye, so two eigenvalues are zero.
func ExampleMask() {
	const O, X = false, true
	printEigenvalues(operators.Mask{
		Axes: [][]float64{{0, 1}, {0, 1, 2, 3, 4}},
		Inside: []bool{
			X, X, O, O, X,
			X, X, O, X, X,
		},
		Diffusivity: 1,
	}, 3)
	// Output:
	// [0.0000 0.0000 1.0000]
}

// Three pipes of length π/2 meet at a junction, and drain at their far ends.
func ExampleMesh() {
	const l = math.Pi / 2
	printEigenvalues(operators.Mesh{
		Nodes:       mat.NewDense(4, 2, []float64{0, 0, l, 0, -l, 0, 0, l}),
		Cells:       [][]int{{0, 1}, {0, 2}, {0, 3}},
		Boundary:    operators.Dirichlet(),
		Diffusivity: 1,
	}, 3)
	// Output:
	// [1.0000 4.0000 4.0000]
}

// The harmonics of degree l have the eigenvalue l(l + 1), and there are 2l + 1 of them.
func ExampleSphere() {
	printEigenvalues(operators.Sphere{Radius: 1, Diffusivity: 1}, 5)
	// Output:
	// [0.0000 2.0000 2.0000 2.0000 6.0000]
}

// A bead in a bath loses its dye at the rate π²D/R² in the end.
func ExampleBall() {
	printEigenvalues(operators.Ball{Radius: 1, Boundary: operators.Dirichlet(), Diffusivity: 1}, 1)
	// Output:
	// [9.8696]
}

// A ripple of dye fades more slowly when three quarters of it is bound at any moment.
func ExampleBinding() {
	free := operators.Laplacian{Axes: []operators.Axis{{Max: math.Pi}}, Diffusivity: 1}
	ripple := pestr.Grid{Axes: [][]float64{{0, math.Pi}}, T: []float64{0, 0}, U: []float64{1, -1, 1, -1}}
	for _, op := range []pestr.Operator{free, operators.Binding{Operator: free, On: 3, Off: 1}} {
		model, err := pestr.Regressor{Operator: op, Select: pestr.Fixed(2)}.Fit(context.Background(), ripple)
		if err != nil {
			log.Fatal(err)
		}
		left, err := model.Predict([]float64{0}, 2)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%.3f is left\n", left)
	}
	// Output:
	// 0.135 is left
	// 0.653 is left
}

// Four districts each report one mean, of the field 2 + e^(−t)·cos x, over a day.
func ExampleAppendMean() {
	var reports pestr.Averages
	for i := range 4 {
		west, east := float64(i)*math.Pi/4, float64(i+1)*math.Pi/4
		district := operators.Polygon{Vertices: [][2]float64{{west, 0}, {east, 0}, {east, 1}, {west, 1}}}
		mean := 2 + (1-math.Exp(-1))*(math.Sin(east)-math.Sin(west))/(east-west)
		if err := operators.AppendMean(&reports, district, 0, 1, mean); err != nil {
			log.Fatal(err)
		}
	}
	county := operators.Laplacian{Axes: []operators.Axis{{Max: math.Pi}, {Max: 1}}, Diffusivity: 1}
	model, err := pestr.Regressor{Operator: county, Select: pestr.Fixed(2)}.Fit(context.Background(), reports)
	if err != nil {
		log.Fatal(err)
	}
	start, err := model.Predict([]float64{0, 0.5}, 0)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("the west edge started at %.4f\n", start)
	// Output:
	// the west edge started at 3.0000
}
