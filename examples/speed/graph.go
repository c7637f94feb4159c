package main

import (
	"context"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/operators"
)

// lattice is the Laplacian matrix of a graph whose nodes are linked to their neighbours in rows and columns. It is a
// mat.Matrix and a mat.NonZeroDoer.
type lattice struct{ rows, cols int }

func (l lattice) Dims() (int, int) { return l.rows * l.cols, l.rows * l.cols }
func (l lattice) T() mat.Matrix    { return l }

func (l lattice) At(i, j int) (sum float64) {
	l.visitRow(i, func(_, col int, v float64) {
		if col == j {
			sum += v
		}
	})
	return sum
}

func (l lattice) DoNonZero(visit func(i, j int, v float64)) {
	for i := range l.rows * l.cols {
		l.visitRow(i, visit)
	}
}

// visitRow visits the nonzero entries of row i: −1 for each neighbour of node i, and its degree on the diagonal.
func (l lattice) visitRow(i int, visit func(i, j int, v float64)) {
	degree := 0.0
	for _, step := range [][2]int{{-1, 0}, {0, -1}, {0, 1}, {1, 0}} {
		if row, col := i/l.cols+step[0], i%l.cols+step[1]; row >= 0 && row < l.rows && col >= 0 && col < l.cols {
			visit(i, row*l.cols+col, -1)
			degree++
		}
	}
	visit(i, i, degree)
}

// graph returns the task of finding 100 modes of a lattice of 50,000 nodes.
func graph(ctx context.Context) func() error {
	return func() error {
		_, err := operators.Matrix{Stiffness: lattice{250, 200}}.Eigenpairs(ctx, 100)
		return err
	}
}
