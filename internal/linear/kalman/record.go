package kalman

import (
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Design is the observation matrix Z of a frame, with a row for each reading. The readings have been weighted, and
// combined into one for each mode if they outnumbered the modes, so their noise is independent and of unit variance.
type Design struct {
	Rows int

	// Ψ, the block of Z for the amplitudes, is Rows×modes. It is Scale·I if Scale is not zero. Otherwise Data holds its
	// rows, one after another. If Ψ is upper Triangular, each stored row starts on the diagonal.
	Scale      float64
	Data       []float64
	Triangular bool

	// Row i of Z also has the element Roots[i], the square root of the reading's weight, for each local term of site
	// Sites[i]. Both are nil if the sites have no local terms.
	Sites []int
	Roots []float64
}

// row returns the stored part of row i of Ψ, and the column at which that starts. The rest of the row is zero.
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

// upperTriangular reports whether Ψ is diagonal or upper triangular, and so is not stored whole.
func (d *Design) upperTriangular() bool { return d.Scale != 0 || d.Triangular }

// matrix returns Ψ in full. It is valid until the buffer is used again, and must not be changed.
func (d *Design) matrix(buf *kernel.Buffer) kernel.Mat {
	if !d.upperTriangular() {
		return kernel.Wrap(d.Data, d.Rows, len(d.Data)/d.Rows)
	}
	psi := buf.Zeros(d.Rows, d.Rows)
	for i := range d.Rows {
		first, row := d.row(i)
		copy(psi.Row(i)[first:], row)
	}
	return psi
}

// AddSignal adds alpha·aΨᵀ to dst, for the amplitudes a. Modes past the end of a count as zero.
func (d *Design) AddSignal(dst []float64, alpha float64, amplitudes []float64) {
	for i := range d.Rows {
		if first, row := d.row(i); first < len(amplitudes) {
			dst[i] += alpha * kernel.Dot(row[:min(len(row), len(amplitudes)-first)], amplitudes[first:])
		}
	}
}

// localBlocks returns where the drifts and the constants start in the state, leaving out a block that is absent.
func (l layout) localBlocks() []int {
	switch {
	case l.width == l.drift:
		return nil
	case l.width == l.constant || l.constant == l.drift:
		return []int{l.drift}
	}
	return []int{l.drift, l.constant}
}

// gatherLocal adds the local terms' part of alpha·xZᵀ to dst, for each row x of states. dst may have columns for only
// the leading readings.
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

// scatterLocal adds the local terms' part of alpha·uZ to states, for each row of u. It is the transpose of gatherLocal.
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
	Values kernel.Mat // a row for each covariate and then the readings y, with a column for each row of Z
}

// Record is the readings of a fit, as frames in order of time.
type Record struct {
	Frames []Frame

	// Rest is what was lost when readings were combined: the cross products of the original covariates and readings, less
	// those of the frames' Values. No mode can explain that part. Only the lower triangle is set.
	Rest kernel.Mat

	// Level is a rough amplitude of the lowest mode, which may dwarf the other modes. The filter centres on it.
	Level float64
}

// Uniform reports whether Ψ is a multiple of the identity in every frame.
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

// Information returns the sum of the squares of the first few columns of Ψ, over all the frames. That is the Fisher
// information of those modes' amplitudes, summed.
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
