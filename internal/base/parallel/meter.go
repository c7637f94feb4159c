package parallel

import "sync"

// A Meter reports the progress of a search, as one pass. How many steps that will take is not
// known, so each covers a share of what is left of its stage. A nil Meter reports nothing.
type Meter struct {
	report func(done, total int)

	mu    sync.Mutex
	stage Stage
	done  float64
}

// A Stage is part of a search.
type Stage struct {
	end   float64 // its share of the whole, with the stages before it
	steps float64 // that it usually takes
}

// The stages of a search.
var (
	Searching  = Stage{end: 0.7, steps: 100}
	Concluding = Stage{end: 0.99, steps: 30}
)

const perMille = 1000

// Meter returns one that reports to the Progress of the pool, or nil if it has none.
func (p Pool) Meter() *Meter {
	if p.Progress == nil {
		return nil
	}
	return &Meter{report: p.Progress, stage: Searching}
}

// Enter begins a stage.
func (m *Meter) Enter(s Stage) {
	if m != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.stage = s
	}
}

// Tick counts a step.
func (m *Meter) Tick() {
	if m != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.done += max(m.stage.end-m.done, 0) / m.stage.steps
		m.report(int(perMille*m.done), perMille)
	}
}

// Finish reports the end.
func (m *Meter) Finish() {
	if m != nil {
		m.report(perMille, perMille)
	}
}
