// Package cheb holds Chebyshev series on [0, 1].
package cheb

import "math"

// Series is a polynomial, as coefficients of the Chebyshev polynomials.
type Series []float64

// Node returns point i of the n+1 extreme points, from 0 to 1.
func Node(i, n int) float64 {
	s := math.Sin(math.Pi / 2 * float64(i) / float64(n))
	return s * s
}

// Fit interpolates values at the nodes.
func Fit(values []float64) Series {
	n := len(values) - 1
	cos := make([]float64, 2*n)
	for i := range cos {
		cos[i] = math.Cos(math.Pi * float64(i) / float64(n))
	}
	c := make(Series, n+1)
	for k := range c {
		for i, v := range values {
			if i == 0 || i == n {
				v /= 2
			}
			c[k] += 2 * v * cos[k*(n-i)%(2*n)] / float64(n)
		}
	}
	c[0], c[n] = c[0]/2, c[n]/2
	return c
}

// At evaluates c at s.
func (c Series) At(s float64) float64 {
	if len(c) == 0 {
		return 0
	}
	var b1, b2 float64
	for k := len(c) - 1; k > 0; k-- {
		b1, b2 = c[k]+(4*s-2)*b1-b2, b1
	}
	return c[0] + (2*s-1)*b1 - b2
}

// Tail returns the largest of the last four coefficients, which measures how
// far the series is from what it interpolates.
func (c Series) Tail() (tail float64) {
	for _, v := range c[len(c)-4:] {
		tail = max(tail, math.Abs(v))
	}
	return tail
}

// Chop drops the trailing coefficients that are no larger than tolerance.
func (c Series) Chop(tolerance float64) Series {
	for len(c) > 0 && math.Abs(c[len(c)-1]) <= tolerance {
		c = c[:len(c)-1]
	}
	return c
}

// Derivative returns dc/ds.
func (c Series) Derivative() Series {
	d := make(Series, len(c)+1)
	for k := len(c) - 1; k > 0; k-- {
		d[k-1] = d[k+1] + 4*float64(k)*c[k]
	}
	d[0] /= 2
	return d[:max(len(c)-1, 0)]
}

// Integral returns the antiderivative that is zero at 0.
func (c Series) Integral() Series {
	f := make(Series, len(c)+1)
	for k, v := range c {
		if k == 0 {
			v *= 2
		}
		f[k+1] += v / float64(4*(k+1))
		if k > 1 {
			f[k-1] -= v / float64(4*(k-1))
		}
	}
	f[0] -= f.At(0)
	return f
}

// Root returns root i of the Chebyshev polynomial of degree n, ascending. No root is at an end.
func Root(i, n int) float64 { return Node(2*i+1, 2*n) }

// FitRoots interpolates values at the roots.
func FitRoots(values []float64) Series {
	n := len(values)
	cos := make([]float64, 4*n)
	for i := range cos {
		cos[i] = math.Cos(math.Pi * float64(i) / float64(2*n))
	}
	c := make(Series, n)
	for k := range c {
		for i, v := range values {
			c[k] += 2 * v * cos[k*(2*(n-i)-1)%(4*n)] / float64(n)
		}
	}
	c[0] /= 2
	return c
}
