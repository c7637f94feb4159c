package pestr

import (
	"github.com/pestr/pestr/internal/base/fault"
)

// The kinds of error, for use with [errors.Is]. The message of an error names
// the value at fault and the remedy. A cancelled call returns its context's error.
var (
	ErrShape        = fault.ErrShape        // lengths or dimensions do not match
	ErrNoData       = fault.ErrNoData       // there are no readings, or too few
	ErrNotFinite    = fault.ErrNotFinite    // a value is infinite, or NaN where that cannot mean missing
	ErrWeight       = fault.ErrWeight       // a weight is negative, or a StdDev or an Exposure is not positive
	ErrOutside      = fault.ErrOutside      // a point is outside the operator's domain
	ErrOrigin       = fault.ErrOrigin       // a time is before Origin, or too long after it
	ErrSetting      = fault.ErrSetting      // a field or an argument is invalid
	ErrOperator     = fault.ErrOperator     // an operator is nil, invalid, or lacks what the call needs
	ErrTooLarge     = fault.ErrTooLarge     // a size is past a stated limit
	ErrFormat       = fault.ErrFormat       // a saved file is damaged, or of another kind
	ErrConvergence  = fault.ErrConvergence  // an iteration or a refinement did not converge
	ErrUnidentified = fault.ErrUnidentified // a calibrated parameter ended on a bound, or the data cannot determine it
)

// DataError locates a bad value in the data.
type DataError struct {
	Err   error   // its kind, such as ErrNotFinite
	Field string  // the field of the Data, such as "U"
	Row   int     // its row or index in that field, from 0
	Value float64 // the value; for a point outside the domain, its first coordinate

	detail string // the part of the message that says what is wrong with the value
}

// Error names the field and the row, and says what is wrong.
func (e *DataError) Error() string {
	return (&fault.DataError{Kind: e.Err, Field: e.Field, Row: e.Row, Detail: e.detail}).Error()
}

// Unwrap returns the kind of the error.
func (e *DataError) Unwrap() error { return e.Err }

// RankError reports that a fit asked for more modes than it can determine.
type RankError struct {
	Requested    int // the cutoff that was asked for
	Identifiable int // the largest cutoff that works

	cause string // the part of the message that says why no more modes can be determined
}

// Error gives both cutoffs, and the cause.
func (e *RankError) Error() string {
	return (&fault.RankError{Requested: e.Requested, Identifiable: e.Identifiable, Cause: e.cause}).Error()
}

// exportError converts an internal DataError or RankError to this package's type of that name, and returns any
// other error as it is. Every internal error that may be of those types must pass through it.
func exportError(err error) error {
	switch e := err.(type) {
	case *fault.DataError:
		return &DataError{Err: e.Kind, Field: e.Field, Row: e.Row, Value: e.Value, detail: e.Detail}
	case *fault.RankError:
		return &RankError{Requested: e.Requested, Identifiable: e.Identifiable, cause: e.Cause}
	}
	return err
}

// Warning is a reason to doubt a result.
type Warning struct {
	Kind    WarningKind
	Message string // the cause and the remedy, in plain words
}

// WarningKind tells warnings apart in a program.
type WarningKind string

// The kinds of warning.
const (
	WarnCeiling       WarningKind = fault.WarnCeiling       // the cutoff is the highest that was tried
	WarnCluster       WarningKind = fault.WarnCluster       // the cutoff splits a set of equal eigenvalues
	WarnExtrapolation WarningKind = fault.WarnExtrapolation // modes had all but vanished by the first reading
	WarnWeights       WarningKind = fault.WarnWeights       // the weights look like inverse variances
	WarnSaturated     WarningKind = fault.WarnSaturated     // no readings are left to measure the noise
	WarnUnresolved    WarningKind = fault.WarnUnresolved    // the sources or the reaction need more modes
	WarnParameter     WarningKind = fault.WarnParameter     // a calibrated parameter is no estimate, or a rough one
	WarnLackOfFit     WarningKind = fault.WarnLackOfFit     // the data does not obey the equation
	WarnOutliers      WarningKind = fault.WarnOutliers      // some readings lie far from the fit
	WarnCorrelated    WarningKind = fault.WarnCorrelated    // the residuals are not independent
	WarnUncertain     WarningKind = fault.WarnUncertain     // somewhere the readings do not pin down the field
)

// exportWarnings converts internal warnings to this package's type.
func exportWarnings(warnings []fault.Warning) []Warning {
	var out []Warning
	for _, w := range warnings {
		out = append(out, Warning{Kind: WarningKind(w.Kind), Message: w.Message})
	}
	return out
}
