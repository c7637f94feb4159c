// Package fault defines the errors and warnings that package pestr exports, so
// that the packages beneath it can raise them too.
package fault

import (
	"errors"
	"fmt"
	"math"
	"reflect"
)

// The kinds of error. Package pestr documents each.
var (
	ErrShape        = errors.New("pestr: mismatched sizes")
	ErrNoData       = errors.New("pestr: no data")
	ErrNotFinite    = errors.New("pestr: value is not finite")
	ErrWeight       = errors.New("pestr: bad weight")
	ErrOutside      = errors.New("pestr: point outside the domain")
	ErrOrigin       = errors.New("pestr: times do not suit Origin")
	ErrSetting      = errors.New("pestr: bad setting")
	ErrOperator     = errors.New("pestr: bad operator")
	ErrTooLarge     = errors.New("pestr: too large")
	ErrFormat       = errors.New("pestr: unreadable file")
	ErrConvergence  = errors.New("pestr: no convergence")
	ErrUnidentified = errors.New("pestr: parameter not estimated")
)

// New returns an error of the given kind, with a message that should name the
// cause and the remedy.
func New(kind error, format string, args ...any) error {
	return fmt.Errorf("%w: %s", kind, fmt.Sprintf(format, args...))
}

// Finite reports whether none of the values is NaN or infinite.
func Finite(values ...float64) bool {
	for _, v := range values {
		if !(math.Abs(v) <= math.MaxFloat64) {
			return false
		}
	}
	return true
}

// Positive reports whether v is finite and above zero.
func Positive(v float64) bool { return v > 0 && v <= math.MaxFloat64 }

// IsNil reports whether v is nil, or holds a nil pointer or function.
func IsNil[T any](v T) bool {
	r := reflect.ValueOf(v)
	switch r.Kind() {
	case reflect.Invalid:
		return true
	case reflect.Pointer, reflect.Func:
		return r.IsNil()
	}
	return false
}
