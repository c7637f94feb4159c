// Fitcsv fits diffusion, drift and decay to readings in a table, and can estimate each.
// With no file it runs on a simulated sample.
//
//	fitcsv -positions 0,0.1,0.2,0.4,0.8 -ends -out results logger.csv
//	fitcsv -domain 0:10 -origin 0 -initial 0 -lower inflow:1 -upper open -v fit curve.csv
//	fitcsv -mean -geometry sphere -domain 0:2 -initial 0 -upper value:fit uptake.csv
//
// The page docs/csv.md has recipes, and explains the layouts and the flags.
package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"strings"

	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/app/transport"
)

func main() {
	const heap = 800 << 20 // bytes, which hold the largest table; the collector would otherwise let twice that gather
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(heap)
	}
	cli.Main(run)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	o, err := parse(args, stderr)
	if err != nil {
		return err
	}
	readings, err := o.load()
	if err != nil {
		return err
	}
	say(stderr, &readings.Findings)
	experiment, err := transport.Pose(readings, o.Statement)
	if err != nil {
		return fmt.Errorf("%s: %w", o.name(), err)
	}
	say(stderr, &experiment.Findings)
	fit, err := experiment.Fit(ctx)
	if err != nil {
		return fmt.Errorf("%s: %w", o.name(), err)
	}
	say(stderr, &experiment.Findings)
	return publish(ctx, o, fit, stdout, stderr)
}

// say prints what has been found since it was last called.
func say(w io.Writer, findings *[]string) {
	for _, finding := range *findings {
		fmt.Fprintln(w, finding)
	}
	*findings = nil
}

func (o options) name() string {
	if o.paths == nil {
		return "the sample"
	}
	return strings.Join(o.paths, ", ")
}

func (o options) load() (*record.Record, error) {
	if o.paths == nil {
		return record.Parse(sample(), o.columns)
	}
	return record.Load(o.paths, o.columns)
}

// sample simulates a warm patch on an insulated rod, with D = 0.02 m²/s.
func sample() []byte {
	const places, times, d, noise = 15, 41, 0.02, 0.2
	rng := rand.New(rand.NewPCG(1, 1))
	b := []byte("Simulated readings\nx (m),t (s),u (°C)\n")
	for i := range times * places {
		x, t, u := (float64(i%places)+0.5)/places, float64(i/places)/10, 20.0
		for k, a := range []float64{1.5, -2, -2.2, -0.3, 0.9} {
			omega := float64(k+1) * math.Pi
			u += a * math.Cos(omega*x) * math.Exp(-d*omega*omega*t)
		}
		b = fmt.Appendf(b, "%.4f,%g,%.2f\n", x, t, u+noise*rng.NormFloat64())
	}
	return b
}
