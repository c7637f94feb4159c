package operators

import (
	"context"
	"fmt"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
)

// Reuse returns an operator that serves the leading modes of a computed basis,
// so that repeated fits need not solve the same eigenproblem again.
//
// It keeps every capability of the basis, but has only those modes. It takes no boundary
// data, and a source or a known start with finer detail than they have gets a warning.
func Reuse(b pestr.Basis) pestr.Operator { return reused{b} }

// reused is the operator that Reuse returns.
type reused struct{ basis pestr.Basis }

func (r reused) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := checkRequest(ctx, k); err != nil {
		return nil, err
	}
	if fault.IsNil(r.basis) {
		return nil, invalid("the basis given to Reuse is nil")
	}
	return firstModes(r.basis, k), nil
}

// checkInner returns an error if op cannot be a part of another operator: it is nil, is an Equation, or varies in
// time. name describes op in the message.
func checkInner(name string, op pestr.Operator) error {
	if fault.IsNil(op) {
		return invalid("%s is nil", name)
	}
	switch op.(type) {
	case pestr.Equation, *pestr.Equation, pestr.Unsteady:
		return errNotAPart(name)
	}
	return nil
}

// errNotAPart returns the error for an inner operator that is an Equation or varies in time.
func errNotAPart(name string) error {
	return invalid("%s is an Equation or varies in time; put the operator that holds it inside an Equation instead", name)
}

// errSeveralFields returns the error for an inner operator whose basis is a Multifield.
func errSeveralFields(name string) error {
	return invalid("%s has several fields, whose number must stay the last coordinate; put the Coupled or the "+
		"WithFlux outermost, and state any bound pool as a field", name)
}

// innerModes returns the eigenpairs of an operator that is a part of another, which name describes in errors. It
// refuses a basis that varies in time, since a wrapper of the caller's may have hidden that from checkInner.
func innerModes(ctx context.Context, name string, op pestr.Operator, k int) (pestr.Basis, error) {
	b, err := op.Eigenpairs(ctx, k)
	if err != nil {
		return nil, err
	}
	if fault.IsNil(b) || len(b.Eigenvalues()) == 0 {
		return nil, invalid("%s returned no modes", name)
	}
	if _, varies := originOf(b); varies {
		return nil, errNotAPart(name)
	}
	return b, nil
}

// factorName names factor a of a Product in errors.
func factorName(a int) string { return fmt.Sprintf("factor %d of the Product", a) }
