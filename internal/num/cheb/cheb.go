// Package cheb interpolates functions on [0, 1] by Chebyshev series, and evaluates, differentiates and integrates
// those series.
package cheb

import "math"

// Series is the polynomial Σₖ c[k]·Tₖ(2s − 1) in s, where Tₖ is the Chebyshev polynomial of degree k.
type Series []float64

// Node returns sin²(πi/2n), which is point i of the n+1 extreme points of Tₙ, ascending from 0 to 1.
func Node(i, n int) float64 {
	s := math.Sin(math.Pi / 2 * float64(i) / float64(n))
	return s * s
}

// Fit returns the series of degree n that has values[i] at Node(i, n), by a discrete cosine transform.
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

// At evaluates c at s, by Clenshaw's recurrence.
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

// Tail returns the largest absolute value of the last four coefficients, which estimates the error of the
// interpolation.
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

// Root returns root i of Tₙ, ascending in (0, 1).
func Root(i, n int) float64 { return Node(2*i+1, 2*n) }

// FitRoots returns the series of degree n−1 that has values[i] at Root(i, n), by a discrete cosine transform. Unlike
// Fit, it needs no value at an end.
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
