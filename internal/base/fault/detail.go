package fault

import "fmt"

// DataError locates a bad value in the data. Package pestr passes it on as its
// own type of that name.
type DataError struct {
	Kind   error  // one of the kinds of error, such as ErrNotFinite
	Field  string // the name of the field of the data, such as "U"
	Row    int
	Value  float64
	Detail string // completes the sentence "row i of Field …"
}

// Data returns a DataError for the value in a row of a field, with a formatted Detail.
func Data(kind error, field string, row int, value float64, format string, args ...any) error {
	return &DataError{Kind: kind, Field: field, Row: row, Value: value, Detail: fmt.Sprintf(format, args...)}
}

// NotFinite returns the error for a value that is infinite or NaN.
func NotFinite(field string, row int, value float64) error {
	return Data(ErrNotFinite, field, row, value,
		"is %g; correct it, or mark the reading as missing with NaN in U", value)
}

func (e *DataError) Error() string {
	return fmt.Sprintf("%v: row %d of %s %s", e.Kind, e.Row, e.Field, e.Detail)
}

// Unwrap returns the kind of the error.
func (e *DataError) Unwrap() error { return e.Kind }

// RankError reports that a fit asked for more modes than it can determine.
// Package pestr passes it on as its own type of that name.
type RankError struct {
	Requested, Identifiable int    // numbers of modes
	Cause                   string // why no more can be identified
}

func (e *RankError) Error() string {
	remedy := fmt.Sprintf("use at most %d, or a selector such as BIC", e.Identifiable)
	if e.Identifiable == 0 {
		remedy = "check the places and times of the readings"
	}
	return fmt.Sprintf("pestr: %d modes requested, but only %d can be identified: %s; %s",
		e.Requested, e.Identifiable, e.Cause, remedy)
}
