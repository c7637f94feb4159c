package cli

import (
	"fmt"
	"strings"

	"github.com/pestr/pestr/operators"
)

// Boundary returns the condition that a -boundary flag names.
func Boundary(name string) (operators.Boundary, error) {
	b, ok := map[string]operators.Boundary{"neumann": operators.Neumann(),
		"dirichlet": operators.Dirichlet(), "periodic": operators.Periodic()}[strings.ToLower(name)]
	if !ok {
		return b, fmt.Errorf("-boundary is %q; use neumann, dirichlet or periodic", name)
	}
	return b, nil
}
