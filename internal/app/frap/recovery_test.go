package frap

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/spatial/r2"
)

// The spot has a radius of 2 µm, so it recovers in about 1/D seconds. The frames are a second apart.
func TestTheAdviceForARoughDFitsItsCause(t *testing.T) {
	s := &projection{
		Experiment: &Experiment{spotRadius: 4},
		closed:     domain{pixel: r2.Vec{X: 0.5, Y: 0.5}},
		timeSeries: timeSeries{times: []float64{0, 1, 2}},
	}
	for advice, c := range map[string]struct{ d, modelError float64 }{
		"shorter intervals": {d: 2, modelError: 1},
		"for longer":        {d: 0.1, modelError: 0.05},
		"cannot confirm":    {d: 2, modelError: 0.1},
	} {
		fit := trialFit{projection: s}
		fit.kinetics[diffusivity], fit.modelErrors[diffusivity] = c.d, c.modelError
		assert.Contains(t, fit.whyRough(), advice)
	}
}
