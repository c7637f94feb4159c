package calib

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/forced"
	"github.com/pestr/pestr/internal/num/minimize"
)

func TestADiscrepancyCallsForASmallerError(t *testing.T) {
	p := Parameter{Name: "D", Range: minimize.Range{Min: 1e-3, Max: 1e3}}
	warns := func(stdErr float64, part *forced.Field) bool {
		model := &fitted.Model{Forced: part}
		p.warnIfImprecise(model, fitted.Parameter{Value: 1, StdErr: stdErr, Status: fitted.Estimated})
		return len(model.Warnings) > 0
	}
	assert.True(t, warns(0.4, nil))
	assert.False(t, warns(0.3, nil))
	assert.True(t, warns(0.3, new(forced.Field)))
	assert.False(t, warns(0.1, new(forced.Field)))
}
