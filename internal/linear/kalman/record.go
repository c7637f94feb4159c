package kalman

import (
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Design is the matrix Z by which the readings of a frame see the state. They have been weighted, and combined if they
// outnumbered the modes, so their noise is independent and of unit variance.
type Design struct {
	Rows int

	// The block R that sees the amplitudes is Scale times the identity, or else has Data for its rows. If it is
	// Triangular, each of those starts on the diagonal.
	Scale      float64
	Data       []float64
	Triangular bool

	// Row i also sees the local terms of site Sites[i], times Roots[i]. Both are nil if the sites have no such terms.
	Sites []int
	Roots []float64
}

// row returns the part of row i of R that is not zero, and the column at which that starts.
func (d *Design) row(i int) (first int, row []float64) {
	switch {
	case d.Scale != 0:
		return i, []float64{d.Scale}
	case d.Triangular:
		return i, d.Data[i*d.Rows-i*(i-1)/2:][:d.Rows-i]
	}
	cols := len(d.Data) / d.Rows
	return 0, d.Data[i*cols:][:cols]
}

// square reports whether R is upper triangular, and so is not stored whole.
func (d *Design) square() bool { return d.Scale != 0 || d.Triangular }

// matrix returns R. It is valid until the buffer is used again, and must not be changed.
func (d *Design) matrix(buf *kernel.Buffer) kernel.Mat {
	if !d.square() {
		return kernel.Wrap(d.Data, d.Rows, len(d.Data)/d.Rows)
	}
	r := buf.Zeros(d.Rows, d.Rows)
	for i := range d.Rows {
		first, row := d.row(i)
		copy(r.Row(i)[first:], row)
	}
	return r
}

// AddSeen adds alpha·R·amplitudes to dst. The amplitudes may stop short of the columns of R.
func (d *Design) AddSeen(dst []float64, alpha float64, amplitudes []float64) {
	for i := range d.Rows {
		if first, row := d.row(i); first < len(amplitudes) {
			dst[i] += alpha * kernel.Dot(row[:min(len(row), len(amplitudes)-first)], amplitudes[first:])
		}
	}
}

// localBlocks returns where the drifts and the constants start in the state, for each of them that it has.
func (l layout) localBlocks() []int {
	switch {
	case l.width == l.drift:
		return nil
	case l.width == l.constant || l.constant == l.drift:
		return []int{l.drift}
	}
	return []int{l.drift, l.constant}
}

// gatherLocal adds alpha·xZᵀ to dst for the local terms alone, one state x to a row. It may have only the leading columns.
func (d *Design) gatherLocal(l layout, dst kernel.Mat, alpha float64, states kernel.Mat) {
	for n := 0; n < states.Rows && l.width > l.drift; n++ {
		row, terms := dst.Row(n), states.Row(n)[l.drift:]
		sites, roots := d.Sites[:len(row)], d.Roots[:len(row)]
		if l.drift == l.constant || l.constant == l.width {
			for i, site := range sites {
				row[i] += alpha * roots[i] * terms[site]
			}
			continue
		}
		constants := terms[l.constant-l.drift:]
		for i, site := range sites {
			row[i] += alpha * roots[i] * (terms[site] + constants[site])
		}
	}
}

// scatterLocal adds alpha·uZ to some states for the local terms alone, one u to a row.
func (d *Design) scatterLocal(l layout, states kernel.Mat, alpha float64, u kernel.Mat) {
	for _, block := range l.localBlocks() {
		for n := range states.Rows {
			row, terms := u.Row(n)[:len(d.Sites)], states.Row(n)[block:]
			for i, site := range d.Sites {
				terms[site] += alpha * d.Roots[i] * row[i]
			}
		}
	}
}

// Frame is the readings at one time.
type Frame struct {
	Time   float64 // since the origin
	Design *Design
	Values kernel.Mat // the covariates and then U, each with an element for each row of the design
}

// Record is frames in order of time.
type Record struct {
	Frames []Frame

	// Rest is the lower triangle of the cross products of the values, less those of the
	// frames. That much lies outside the modes.
	Rest kernel.Mat

	// Level is about the amplitude of the lowest mode, which may dwarf the rest.
	Level float64
}

// Uniform reports whether every frame sees each mode alike, and alone.
func (r Record) Uniform() bool {
	return !slices.ContainsFunc(r.Frames, func(f Frame) bool { return f.Design.Scale == 0 })
}

// Rows returns the number of rows in all the frames.
func (r Record) Rows() (rows int) {
	for _, frame := range r.Frames {
		rows += frame.Design.Rows
	}
	return rows
}

// Information returns the sum of squares of the first few modes over all the readings.
func (r Record) Information(few int) (sum float64) {
	for _, frame := range r.Frames {
		for i := range frame.Design.Rows {
			if first, row := frame.Design.row(i); first < few {
				row = row[:min(len(row), few-first)]
				sum += kernel.Dot(row, row)
			}
		}
	}
	return sum
}

// time returns the time of frame i. The origin counts as frame −1.
func (r Record) time(i int) float64 {
	if i < 0 {
		return 0
	}
	return r.Frames[i].Time
}
