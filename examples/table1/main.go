// Table1 reproduces Table 1 of Li and Yao: the integrated squared error (ISE) of the initial state, and BIC, for one to
// five modes, over 200 simulated samples of a cooling rod. It draws the same random numbers as the authors did.
package main

import (
	"context"
	"fmt"
	"log"

	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
)

// The paper's settings.
const (
	replications = 200 // the number of simulated samples
	readings     = 200 // n, the readings in a sample
	noise        = 0.2 // σ, the standard deviation of a reading
	cutoffs      = 5   // the greatest number of modes, K
)

func main() {
	log.SetFlags(0)
	ise, bic, err := simulate(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("Simulated data: n = %d, σ = %g, %d replications.\n\n", readings, noise, replications)
	fmt.Printf("%s %12s %10s %13s %10s\n", "K", "mean ISE", "SD", "mean BIC", "SD")
	for k := range cutoffs {
		fmt.Printf("%d %12.8f %10.4g %13.6f %10.4g\n", k+1,
			stat.Mean(ise[k], nil), stat.StdDev(ise[k], nil), stat.Mean(bic[k], nil), stat.StdDev(bic[k], nil))
	}
	fmt.Println("\nThe figures in brackets in the paper are these SDs divided by 200.")
}

// simulate returns the ISE and BIC of each replication, indexed by the number of modes less one, and then by
// replication.
func simulate(ctx context.Context) (ise, bic [cutoffs][]float64, err error) {
	rod, rng := paper.Rod{}, paper.NewR(paper.Seed)
	for range replications {
		data := rod.Sample(rng, readings, noise)
		r := pestr.Regressor{Operator: rod.Operator(), Select: pestr.BIC{MaxK: cutoffs}}
		chosen, err := r.Fit(ctx, data)
		if err != nil {
			return ise, bic, err
		}
		for k, score := range chosen.Path() {
			r.Select = pestr.Fixed(score.K)
			model, err := r.Fit(ctx, data)
			if err != nil {
				return ise, bic, err
			}
			e, err := model.ISE(ctx, rod.Initial)
			if err != nil {
				return ise, bic, err
			}
			ise[k] = append(ise[k], e)
			bic[k] = append(bic[k], score.Value)
		}
	}
	return ise, bic, nil
}
