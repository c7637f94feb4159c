package stack

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pestr/pestr/internal/app/tiff"
)

// Expand replaces each folder among the paths by its TIFF files, in natural order, which it tells to notes.
func Expand(paths []string, notes func(string, ...any)) (files []string, err error) {
	for _, path := range paths {
		if info, err := os.Stat(path); err != nil {
			return nil, err
		} else if !info.IsDir() {
			files = append(files, path)
			continue
		}
		entries, err := os.ReadDir(path)
		if err != nil {
			return nil, err
		}
		var names []string
		for _, e := range entries {
			if ext := strings.ToLower(filepath.Ext(e.Name())); !e.IsDir() && e.Name()[0] != '.' &&
				slices.Contains([]string{".tif", ".tiff", ".btf", ".tf8", ".stk", ".lsm"}, ext) {
				names = append(names, e.Name())
			}
		}

		// With no TIFF files, name any other microscope format that the folder holds.
		for i := 0; names == nil && i < len(entries); i++ {
			if err := tiff.Foreign(entries[i].Name(), nil); err != nil {
				return nil, fmt.Errorf("%s: %w", filepath.Join(path, entries[i].Name()), err)
			}
		}
		if names == nil {
			return nil, fmt.Errorf("%s: the folder has no TIFF files", path)
		}
		slices.SortFunc(names, compareNatural)
		notes("Reading %s in this order: %s", path, strings.Join(names, " "))
		for _, name := range names {
			files = append(files, filepath.Join(path, name))
		}
	}
	return files, nil
}

// nameTokens splits a name into stretches of digits, and stretches of other characters.
var nameTokens = regexp.MustCompile(`\d+|\D+`)

// compareNatural compares names by the value of their numbers, so that 2 comes before 10. Case and the extension count
// only in a tie.
func compareNatural(a, b string) int {
	split := func(name string) []string {
		return nameTokens.FindAllString(strings.ToLower(strings.TrimSuffix(name, filepath.Ext(name))), -1)
	}
	return cmp.Or(slices.CompareFunc(split(a), split(b), func(p, q string) int {
		if p[0] <= '9' && p[0] >= '0' && q[0] <= '9' && q[0] >= '0' {
			p, q = strings.TrimLeft(p, "0"), strings.TrimLeft(q, "0")
			return cmp.Or(len(p)-len(q), strings.Compare(p, q))
		}
		return strings.Compare(p, q)
	}), strings.Compare(a, b))
}

// checkOrder warns if a file is dated before the file that it follows. It goes by the DateTime tags, in written. If any
// is missing, it goes by the modification times, with some slack for copying.
func (s *Stack) checkOrder(written, modified []time.Time, notes func(string, ...any)) {
	stamps, slack, kind := written, time.Duration(0), "DateTime tags"
	if slices.ContainsFunc(written, time.Time.IsZero) {
		stamps, slack, kind = modified, 2*time.Second, "modification times"
	}
	for i := 1; i < len(stamps); i++ {
		if stamps[i].Add(slack).Before(stamps[i-1]) {
			warning := fmt.Sprintf("The files' timestamps (%s) contradict their order: %s is dated before %s. "+
				"If that is so, list the files in order of time.", kind, s.Files[i], s.Files[i-1])
			s.Warnings = append(s.Warnings, warning)
			notes("Warning: %s", warning)
			return
		}
	}
}
