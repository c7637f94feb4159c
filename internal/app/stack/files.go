package stack

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/pestr/pestr/internal/app/tiff"
)

// A lazyFile is an io.ReaderAt that holds its file open only from a read until close, since a folder may hold
// thousands.
type lazyFile struct {
	path string
	file *os.File
}

func (l *lazyFile) ReadAt(b []byte, offset int64) (n int, err error) {
	if l.file == nil {
		if l.file, err = os.Open(l.path); err != nil {
			return 0, err
		}
	}
	return l.file.ReadAt(b, offset)
}

func (l *lazyFile) close() {
	if l.file != nil {
		l.file.Close() // it was only read
		l.file = nil
	}
}

// A source is a file whose directories have been read.
type source struct {
	*tiff.File
	handle   *lazyFile
	modified time.Time // the file's modification time
}

// siblingPath returns the path of the file that the metadata of the file at path calls name. It ignores any folders in
// the name, so the result is in the same folder as path.
func siblingPath(path, name string) string {
	return filepath.Join(filepath.Dir(path), filepath.Base(strings.ReplaceAll(name, `\`, "/")))
}

// statRegular is os.Stat, but fails for anything other than a regular file.
func statRegular(path string) (os.FileInfo, error) {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%s is not a plain file", path)
	}
	return info, err
}

// open reads the directories and the metadata of a TIFF file, and closes it again.
func open(path string) (*source, error) {
	info, err := statRegular(path)
	if err != nil {
		return nil, err
	}
	s := &source{handle: &lazyFile{path: path}, modified: info.ModTime()}
	defer s.handle.close()
	metadata := func(name string) (string, error) {
		other := &lazyFile{path: siblingPath(path, name)}
		defer other.close()
		info, err := statRegular(other.path)
		if err != nil {
			return "", err
		}
		return tiff.OMEMetadata(other, info.Size())
	}
	options := tiff.Options{Name: filepath.Base(path), Metadata: metadata}
	if s.File, err = options.Open(s.handle, info.Size()); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return s, nil
}

// openAll opens the files. If there is only one, and it is part of a set, it opens the whole set, unless o.Alone.
func (s *Stack) openAll(ctx context.Context, files []string, o Options) (sources []*source, err error) {
	if len(files) == 1 && !o.Alone {
		lone, err := open(files[0])
		if err != nil || lone.Set == "" {
			return []*source{lone}, err
		}
		files = s.restOfSet(lone, o.Notes)
	}
	for _, path := range files {
		next, err := open(path)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return nil, err
		}
		sources = append(sources, next)
	}
	return sources, nil
}

// restOfSet returns the paths of lone and of the other files of its set, in natural order. It warns if any is missing.
func (s *Stack) restOfSet(lone *source, notes func(string, ...any)) []string {
	files := []string{filepath.Clean(lone.handle.path)}
	for _, name := range lone.Members {
		if _, err := statRegular(siblingPath(files[0], name)); err == nil {
			files = append(files, siblingPath(files[0], name))
		}
	}
	slices.SortFunc(files, compareNatural)
	files = slices.Compact(files)
	notes("%s is one of a set of %d files.", lone.handle.path, len(lone.Members))
	if len(files) < len(lone.Members) {
		s.Warnings = append(s.Warnings, fmt.Sprintf("Only %d of the %d files of the OME set were found. "+
			"If they were renamed, give their folder.", len(files), len(lone.Members)))
	}
	return files
}

// Positions returns the positions of the stage that a file holds, from 1, or nil if it cannot be read.
func Positions(path string) (positions []int) {
	if s, err := open(path); err == nil {
		for _, p := range s.Pages {
			positions = append(positions, p.Position+1)
		}
	}
	slices.Sort(positions)
	return slices.Compact(positions)
}
