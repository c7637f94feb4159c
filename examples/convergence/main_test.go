package main

import (
	"bytes"
	"io"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/testkit"
)

func TestStudyTheRateIsThatOfTheorem1(t *testing.T) {
	testkit.Study(t)
	s := rateStudy(100)
	require.NoError(t, s.run(t.Context(), nil))
	assert.InDelta(t, -0.5, s.slope(0), 0.07)
}

func TestWinnerNeedsAClearLead(t *testing.T) {
	s := study{replications: 4, methods: []method{{name: "a"}, {name: "b"}, {name: "c"}},
		ise: [][][]float64{{{2, 3, 4, 5}}, {{1, 2, 3, 4}}, {{0, 4, 1, 6}}}}
	assert.Equal(t, "b, not clear of c", s.winner(0))
}

func TestProgram(t *testing.T) {
	var out bytes.Buffer
	dir := t.TempDir()
	require.NoError(t, run(t.Context(), []string{"-replications", "4", "-out", dir}, &out, io.Discard))
	assert.Contains(t, out.String(), "Shrink")
	assert.FileExists(t, filepath.Join(dir, "convergence.png"))
}
