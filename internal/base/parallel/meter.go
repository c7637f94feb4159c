package parallel

import "sync"

// A Meter reports the progress of a search whose number of steps is not known, as one count up to 1000. Each step
// covers a fixed share of what is left of its stage, so the count never passes the stage's end. A nil Meter reports
// nothing.
type Meter struct {
	report func(done, total int)

	mu    sync.Mutex
	stage Stage
	done  float64 // the share of the whole search, from 0 to 1
}

// A Stage is part of a search.
type Stage struct {
	end   float64 // the share of the whole search that is done when the stage ends
	steps float64 // the usual number of steps; each covers 1/steps of what is left
}

// The stages of a search.
var (
	Searching  = Stage{end: 0.7, steps: 100} // looking for the optimum
	Concluding = Stage{end: 0.99, steps: 30} // the work that follows once the optimum is found
)

// perMille is the total that a Meter reports.
const perMille = 1000

// Meter returns a Meter that reports to the Progress of the pool, or nil if the pool has no Progress.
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

// Tick counts a step, and reports the progress.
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
