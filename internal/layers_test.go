package internal_test

import (
	"go/build"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/pestr/pestr"

// layers lists, lowest first, the folders of the module and the other layers that each may import.
// A package belongs to the layer with the longest matching folder.
var layers = []struct {
	folder  string
	imports []string
}{
	{"internal/base", nil},
	{"internal/num", []string{"internal/base"}},
	{"internal/discretize", foundation},
	{"internal/linear", foundation},
	{"internal/evolve", append(foundation, "internal/linear")},
	{"internal/model", append(foundation, "internal/linear", "internal/evolve")},
	{"internal/fit", append(foundation, "internal/linear", "internal/evolve", "internal/model")},
	{".", append(foundation, "internal/linear", "internal/evolve", "internal/model", "internal/fit")},
	{"operators", append(foundation, "internal/discretize", "internal/linear", "internal/evolve", ".")},
	{"internal/app", append(foundation, ".", "operators")},
	{"examples", append(foundation, ".", "operators", "internal/app")},

	// These serve only the tests.
	{"internal/studies", nil},
	{"internal/testkit", append(foundation, "internal/linear", ".", "operators", "internal/app")},
}

var foundation = []string{"internal/base", "internal/num"}

// layerOf returns the index in layers of the package in a folder, or −1 if it is in none.
func layerOf(folder string) int {
	found := -1
	for i, layer := range layers {
		within := folder == layer.folder || strings.HasPrefix(folder, layer.folder+"/")
		if within && (found < 0 || len(layer.folder) > len(layers[found].folder)) {
			found = i
		}
	}
	return found
}

// sourceImports returns what the source files of each package import, by its folder.
func sourceImports(t *testing.T) map[string][]string {
	imports := map[string][]string{}
	require.NoError(t, filepath.WalkDir("..", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.IsDir() {
			return err
		}
		if path != ".." && (strings.HasPrefix(entry.Name(), ".") || entry.Name() == "testdata") {
			return filepath.SkipDir
		}
		if pkg, err := build.ImportDir(path, 0); err == nil && len(pkg.Imports) > 0 {
			folder, _ := filepath.Rel("..", path)
			imports[filepath.ToSlash(folder)] = pkg.Imports
		}
		return nil
	}))
	require.Contains(t, imports, "internal/fit")
	return imports
}

func TestImportsFollowTheLayers(t *testing.T) {
	for folder, imports := range sourceImports(t) {
		own := layerOf(folder)
		require.GreaterOrEqual(t, own, 0, "%s is in no layer", folder)
		for _, path := range imports {
			rest, ours := strings.CutPrefix(path, module)
			if !ours {
				continue
			}
			other := layerOf(filepath.ToSlash(filepath.Clean("./" + rest)))
			allowed := other == own || other >= 0 && slices.Contains(layers[own].imports, layers[other].folder)
			assert.True(t, allowed, "%s may not import %s", folder, path)
		}
	}
}

// The library leaves its host's runtime alone, and takes nothing from outside but gonum and x/sys/cpu.
func TestTheLibraryImportsLittle(t *testing.T) {
	programs := layerOf("internal/app")
	for folder, imports := range sourceImports(t) {
		if layerOf(folder) >= programs {
			continue
		}
		for _, path := range imports {
			standard := !strings.Contains(strings.Split(path, "/")[0], ".")
			allowed := standard && path != "C" && path != "runtime/metrics" || strings.HasPrefix(path, module) ||
				strings.HasPrefix(path, "gonum.org/v1/gonum/") || path == "golang.org/x/sys/cpu"
			assert.True(t, allowed, "%s may not import %s", folder, path)
		}
	}
}
