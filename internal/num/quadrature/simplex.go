package quadrature

import (
	"math"

	"gonum.org/v1/gonum/floats"
)

// Barycentric names a point of a simplex by the weight of each vertex.
type Barycentric = [4]float64

// Simplex is a rule on a point, a segment, a triangle or a tetrahedron. In d dimensions its
// weights sum to 1/d!, the volume of the reference simplex.
type Simplex struct {
	Points  []Barycentric
	Weights []float64
}

// Collapsed returns a rule on the simplex with one dimension for each of the given rules on [0, 1], by Duffy's
// transformation. Rule a runs from vertex a+1, at r = 0, to the face of the vertices before it, at r = 1. Its weights
// are multiplied by the Jacobian rᵃ.
func Collapsed(lines ...Rule) Simplex {
	face := Simplex{Points: []Barycentric{{1}}, Weights: []float64{1}}
	for a, line := range lines {
		var cone Simplex
		for i, r := range line.X {
			for q, p := range face.Points {
				floats.Scale(r, p[:])
				p[a+1] = 1 - r
				cone.Points = append(cone.Points, p)
				cone.Weights = append(cone.Weights, line.W[i]*face.Weights[q]*math.Pow(r, float64(a)))
			}
		}
		face = cone
	}
	return face
}

// Quadratic returns the symmetric rule of degree 2, which has one point near each vertex.
func Quadratic(dim int) (rule Simplex) {
	small := (1 - 1/math.Sqrt(float64(dim+2))) / float64(dim+1)
	for vertex := range dim + 1 {
		var p Barycentric
		floats.AddConst(small, p[:dim+1])
		p[vertex] = 1 - float64(dim)*small
		rule.Points, rule.Weights = append(rule.Points, p), append(rule.Weights, 1/math.Gamma(float64(dim+2)))
	}
	return rule
}
