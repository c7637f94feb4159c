// This program is built outside the module. It fits an operator that has only the
// four methods of a Basis, in each layout.
package main

import (
	"context"
	"fmt"
	"log"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
)

type sines int

func (sines) Eigenpairs(_ context.Context, k int) (pestr.Basis, error) { return sines(k), nil }
func (sines) Dim() int                                                 { return 1 }
func (sines) Contains(x []float64) bool                                { return 0 <= x[0] && x[0] <= math.Pi }

func (k sines) Eigenvalues() (lambda []float64) {
	for j := range k {
		lambda = append(lambda, float64(j+1))
	}
	return lambda
}

func (sines) Eval(dst, x []float64) {
	for j := range dst {
		dst[j] = math.Sin(float64(j+1) * x[0])
	}
}

func main() {
	sites, times := []float64{0.4, 1, 1.7, 2.2, 3}, []float64{0, 0.5, 1}
	var x, t, u []float64
	for _, when := range times {
		for _, at := range sites {
			x = append(x, at)
			t = append(t, when)
			u = append(u, 3*math.Sin(2*at)*math.Exp(-2*when))
		}
	}
	for _, data := range []pestr.Data{
		pestr.Points{X: mat.NewDense(len(x), 1, x), T: t, U: u},
		pestr.Series{Sites: mat.NewDense(len(sites), 1, sites), T: times, U: mat.NewDense(len(times), len(sites), u)},
		pestr.Grid{Axes: [][]float64{sites}, T: times, U: u},
	} {
		m, err := pestr.Regressor{Operator: sines(0)}.Fit(context.Background(), data)
		if err != nil || m.K() != 2 || math.Abs(m.Coefficients()[1]-3) > 1e-12 {
			log.Fatalf("%T was not recovered: %v", data, err)
		}
		fmt.Printf("%T: recovered\n", data)
	}
}
