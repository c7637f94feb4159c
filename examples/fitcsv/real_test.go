package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/testkit"
)

// Each reference is from an independent fit: by finite differences for the streambeds and the
// soil, and by closed forms for the rest.
func TestRealExperiments(t *testing.T) {
	const (
		tracer = " -origin 0 -initial 0 -upper open -v fit -lower inflow:1"
		soil   = "T40cm=0.4,T50cm=0.5,T60cm=0.6,T80cm=0.8,T100cm=1,T125cm=1.25,T150cm=1.5,T175cm=1.75,T200cm=2,T225cm=2.25"
	)
	for _, c := range []struct {
		folder, file, flags string
		d, v, tolerance     float64
	}{
		{"streambed", "point034_T_measures.csv", "-ends -positions 0.1,0.2,0.3,0.4", 8.2e-7, 0, 0.1},
		{"streambed", "point035_T_measures.csv", "-ends -positions 0.1,0.25,0.4,0.55", 4.7e-7, 0, 0.1},
		{"tracer_columns", "sand3A.csv", "-domain 0:11 -positions 2=11" + tracer, 0.154, 2.452, 0.01},
		{"tracer_columns", "sand3A.csv", "-domain 0:17 -positions 3=17" + tracer, 0.126, 2.513, 0.01},
		{"tracer_columns", "sand3A.csv", "-domain 0:23 -positions 4=23" + tracer, 0.110, 2.506, 0.01},
		// The reference is by least squares. These residuals drift, so the likelihood weighs them a little otherwise.
		{"tracer_columns", "tritium.csv", "-domain 0:1 -effluent" + tracer + "@0:3.102", 0.0434, 1.009, 0.02},
		{"couple_tizr", "profile.csv", "-initial 0:1@fit", 0.326, 0, 0.01}, // µm²/s
		{"soil_fargo", "fargo_hourly_deep_soil_temperature.csv", "-ends -positions " + soil, 3.05e-7, 0, 0.01},
	} {
		t.Run(c.folder, func(t *testing.T) {
			r, err := execute(append(strings.Fields(c.flags), testkit.Data(t, c.folder, c.file))...)
			require.NoError(t, err)
			t.Logf("%s: D = %.4g ± %.2g, v = %.4g, residuals %.3g", c.file, r.D, r.StdErr, r.Velocity, r.Noise)
			assert.InEpsilon(t, c.d, r.D, c.tolerance)
			assert.InDelta(t, c.v, r.Velocity, c.v*c.tolerance)
		})
	}
}
