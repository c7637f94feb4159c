package cli

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAFailedWriteKeepsTheOldFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "results.csv")
	write := func(text string, failure error) error {
		return WriteFile(path, func(w io.Writer) error {
			_, err := io.WriteString(w, text)
			return errors.Join(err, failure)
		})
	}
	require.NoError(t, write("whole", nil))
	assert.ErrorIs(t, write("half", io.ErrShortWrite), io.ErrShortWrite)
	b, err := os.ReadFile(path)
	require.NoError(t, err)
	assert.Equal(t, "whole", string(b))
	entries, err := os.ReadDir(filepath.Dir(path))
	require.NoError(t, err)
	assert.Len(t, entries, 1)
}

func TestFlagsMayFollowFiles(t *testing.T) {
	flags := Flags("", io.Discard)
	n := flags.Int("n", 0, "")
	rest, err := Parse(flags, []string{"a", "-n", "3", "b", "--", "-n"})
	require.NoError(t, err)
	assert.Equal(t, []string{"a", "b", "-n"}, rest)
	assert.Equal(t, 3, *n)
}
