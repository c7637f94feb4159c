package fault

import "fmt"

// The kinds of warning. Package pestr documents each. They are saved with a
// model, so their values never change.
const (
	WarnCeiling       = "ceiling"
	WarnCluster       = "cluster"
	WarnExtrapolation = "extrapolation"
	WarnWeights       = "weights"
	WarnSaturated     = "saturated"
	WarnUnresolved    = "unresolved"
	WarnParameter     = "parameter"
	WarnLackOfFit     = "lack of fit"
	WarnOutliers      = "outliers"
	WarnCorrelated    = "correlated"
	WarnUncertain     = "uncertain"
)

// Warning is a reason to doubt a result.
type Warning struct{ Kind, Message string }

// Warn returns a warning, whose message should name the cause and the remedy in
// whole sentences.
func Warn(kind, format string, args ...any) Warning {
	return Warning{Kind: kind, Message: fmt.Sprintf(format, args...)}
}
