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
	// This many bytes hold the largest table. Without a limit, the collector would let the heap grow to twice that.
	const heap = 800 << 20
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(heap)
	}
	cli.Main(run)
}

// run reads the files, poses and fits the experiment, and publishes the result. What it decides on the way goes to
// stderr.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	o, err := parse(args, stderr)
	if err != nil {
		return err
	}
	readings, err := o.load()
	if err != nil {
		return err
	}
	printFindings(stderr, &readings.Findings)
	experiment, err := transport.Pose(readings, o.Statement)
	if err != nil {
		return fmt.Errorf("%s: %w", o.name(), err)
	}
	printFindings(stderr, &experiment.Findings)
	fit, err := experiment.Fit(ctx)
	if err != nil {
		return fmt.Errorf("%s: %w", o.name(), err)
	}
	printFindings(stderr, &experiment.Findings)
	return publish(ctx, o, fit, stdout, stderr)
}

// printFindings prints each finding on a line, and empties the list, so that none is printed twice.
func printFindings(w io.Writer, findings *[]string) {
	for _, finding := range *findings {
		fmt.Fprintln(w, finding)
	}
	*findings = nil
}

// name returns what messages and titles call the input.
func (o options) name() string {
	if o.paths == nil {
		return "the sample"
	}
	return strings.Join(o.paths, ", ")
}

// load reads the files, or the simulated sample if there are none.
func (o options) load() (*record.Record, error) {
	if o.paths == nil {
		return record.Parse(sample(), o.columns)
	}
	return record.Load(o.paths, o.columns)
}

// sample returns a long table in CSV that simulates a warm patch on an insulated rod of 1 m, with D = 0.02 m²/s. The
// field is 20 + Σₖ aₖ·cos(kπx)·exp(−Dk²π²t), for k from 1 to 5.
func sample() []byte {
	const (
		places = 15   // sensors, evenly spaced
		times  = 41   // readings of each sensor, 0.1 s apart
		d      = 0.02 // the diffusivity, in m²/s
		noise  = 0.2  // the standard deviation of a reading, in °C
	)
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
