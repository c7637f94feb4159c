package pestr

import "github.com/pestr/pestr/internal/model/forced"

// Forced shows the tests what a discrepancy learned, for a dense twin to start from.
func (m *Model) Forced() *forced.Field { return m.fit.Forced }
