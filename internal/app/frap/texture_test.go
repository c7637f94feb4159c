package frap

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
)

func TestWhiteningMatchesTheCovariance(t *testing.T) {
	times := []float64{-2, -1, 0, 0.1, 0.5, 3, 3.2, 9}
	b := band{noise: 0.3, varianceRatio: 7, rate: 0.4, velocityRate: 2.5}
	covariance := mat.NewSymDense(len(times), nil)
	for i, s := range times {
		for j, u := range times[:i+1] {
			texture := (b.velocityRate*math.Exp(-b.rate*(s-u)) - b.rate*math.Exp(-b.velocityRate*(s-u))) /
				(b.velocityRate - b.rate)
			covariance.SetSym(i, j, b.noise*b.noise*b.varianceRatio*texture)
		}
		covariance.SetSym(i, i, covariance.At(i, i)+b.noise*b.noise)
	}
	var cholesky mat.Cholesky
	require.True(t, cholesky.Factorize(covariance))
	var root mat.TriDense
	cholesky.LTo(&root)
	white := kernel.View(mat.DenseCopyOf(&root))
	assert.InDelta(t, cholesky.LogDet(), b.whiten(white, times), 1e-10)
	assert.InDeltaSlice(t, kernel.Identity(len(times)).Data, white.Data, 1e-10)
}

func TestKeyFramesInterpolateAnyDecay(t *testing.T) {
	var times []float64
	for f := -5; f < 1000; f++ {
		times = append(times, 0.1*float64(f))
	}
	keys, interpolation := keyFrames(times)
	assert.Less(t, len(keys), 25)
	for _, rate := range []float64{0, 0.003, 0.7, 31, 1e4} {
		values := make([]float64, len(keys))
		for i, key := range keys {
			values[i] = math.Exp(-rate * key)
		}
		for f, time := range times {
			want := 0.0
			if time >= 0 {
				want = math.Exp(-rate * time)
			}
			require.InDelta(t, want, kernel.Dot(interpolation.Row(f), values), 3e-4)
		}
	}
}
