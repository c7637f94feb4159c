package calib

import "sync"

// A meter reports the progress of a calibration, as one pass. How many fits that will take is not
// known, so each covers a share of what is left of its stage.
type meter struct {
	report func(done, total int) // may be nil

	mu    sync.Mutex
	stage stage
	done  float64
}

// A stage is part of a calibration.
type stage struct {
	end  float64 // its share of the whole, with the stages before it
	fits float64 // that it usually takes
}

var (
	searching  = stage{end: 0.7, fits: 100}
	concluding = stage{end: 0.99, fits: 30}
)

const perMille = 1000

func (m *meter) enter(s stage) { m.stage = s }

// tick counts a fit.
func (m *meter) tick() {
	if m.report == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.done += max(m.stage.end-m.done, 0) / m.stage.fits
	m.report(int(perMille*m.done), perMille)
}

func (m *meter) finish() {
	if m.report != nil {
		m.report(perMille, perMille)
	}
}
