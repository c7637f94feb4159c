package kernel

import "math"

// Extinct is the exponent x past which Decay takes e^(−x) for zero. That factor, 2e-35, is far below rounding error,
// and the cut keeps products of such factors clear of the slow subnormal numbers.
const Extinct = 80

// Dot returns Σ x[i]·y[i] over the length of x.
func Dot(x, y []float64) float64 {
	y = y[:len(x)]
	s0, i := dotSIMD(x, y)
	var s1, s2, s3 float64
	for ; i+4 <= len(x); i += 4 {
		a, b := x[i:i+4:i+4], y[i:i+4:i+4]
		s0 += a[0] * b[0]
		s1 += a[1] * b[1]
		s2 += a[2] * b[2]
		s3 += a[3] * b[3]
	}
	for ; i < len(x); i++ {
		s0 += x[i] * y[i]
	}
	return (s0 + s1) + (s2 + s3)
}

// Axpy adds alpha·x to dst.
func Axpy(dst []float64, alpha float64, x []float64) {
	x = x[:len(dst)]
	for i := axpySIMD(dst, alpha, x); i < len(dst); i++ {
		dst[i] += alpha * x[i]
	}
}

// Mul sets dst[i] to x[i]·y[i].
func Mul(dst, x, y []float64) {
	x, y = x[:len(dst)], y[:len(dst)]
	for i := mulSIMD(dst, x, y); i < len(dst); i++ {
		dst[i] = x[i] * y[i]
	}
}

// AddMul adds x[i]·y[i] to dst[i].
func AddMul(dst, x, y []float64) {
	x, y = x[:len(dst)], y[:len(dst)]
	for i := addMulSIMD(dst, x, y); i < len(dst); i++ {
		dst[i] += x[i] * y[i]
	}
}

// AddSquares adds to dst the sum of the squares in each column of m.
func AddSquares(dst []float64, m Mat) {
	for i := range m.Rows {
		AddMul(dst, m.Row(i), m.Row(i))
	}
}

// Decay sets dst[i] to x[i]·e^(−rate·t[i]), or to zero where rate·t[i] exceeds
// Extinct. The exponential must not overflow.
func Decay(dst, x []float64, rate float64, t []float64) {
	x, t = x[:len(dst)], t[:len(dst)]
	if rate == 0 {
		copy(dst, x)
		return
	}
	for i := decaySIMD(dst, x, rate, t); i < len(dst); i++ {
		if e := rate * t[i]; e > Extinct {
			dst[i] = 0
		} else {
			dst[i] = x[i] * math.Exp(-e)
		}
	}
}

// Rotate multiplies each complex number x[i] + iy[i] by c[i] + is[i].
func Rotate(x, y, c, s []float64) {
	y, c, s = y[:len(x)], c[:len(x)], s[:len(x)]
	for i := rotateSIMD(x, y, c, s); i < len(x); i++ {
		x[i], y[i] = x[i]*c[i]-y[i]*s[i], x[i]*s[i]+y[i]*c[i]
	}
}

// MaxAbs returns the largest |x[i]|, or NaN if any element is NaN. It is much faster than floats.Norm, which calls
// math.Max for each element.
func MaxAbs(x []float64) float64 {
	var bits uint64 // without the sign, floats are ordered as their bit patterns are, with NaN last
	for _, v := range x {
		bits = max(bits, math.Float64bits(v)&^(1<<63))
	}
	return math.Float64frombits(bits)
}
