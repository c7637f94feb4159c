package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/stack"
)

// A repeat is the stack of one run of an experiment.
type repeat struct {
	*stack.Stack
	bleach *frap.Bleach // nil if the recording starts after its bleach
}

// readRepeats reads all the paths as one recording, or under -average each path as a repeat.
func (o options) readRepeats(ctx context.Context) (repeats []repeat, err error) {
	groups := [][]string{o.paths}
	if o.average {
		groups = slices.Collect(slices.Chunk(o.paths, 1))
	}
	for _, paths := range groups {
		r, err := o.readRepeat(ctx, paths)
		if err != nil {
			return nil, err
		}
		repeats = append(repeats, r)
	}
	return repeats, nil
}

// errOneFrame is the error for a recording with too few frames to give D.
var errOneFrame = errors.New("it has only one frame; if it is a line scan, with a row for each time, pass -line")

// readRepeat reads one recording, keeps the frames of -frames, leaves out what the camera did not see, and finds the
// bleach.
func (o options) readRepeat(ctx context.Context, paths []string) (repeat, error) {
	s, err := stack.Read(ctx, paths, o.read)
	if errors.Is(err, stack.ErrPlainStack) { // if the slices show a bleach, they are really frames
		o.read.SlicesAreTime = true
		if r, failure := o.readRepeat(ctx, paths); failure == nil && r.bleach != nil {
			o.say("Its slices are taken for frames.")
			return r, nil
		}
	}
	if err != nil {
		return repeat{}, err
	}
	if o.line {
		s.RowsAsFrames()
	}
	if o.lastFrame > s.Frames || o.firstFrame >= s.Frames {
		return repeat{}, fmt.Errorf("-frames reaches past the %d frames of %s", s.Frames, s.Files[0])
	}
	s.Keep(o.firstFrame, cmp.Or(o.lastFrame, s.Frames))
	if s.Frames == 1 && o.d == 0 && o.given.PreBleach == 0 && !o.line {
		return repeat{}, fmt.Errorf("%s: %w", s.Files[0], errOneFrame)
	}
	if s.Guessed != nil && o.dt == 0 && o.times == nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("The time stamps of %d frames, from frame %d, are missing or out of "+
			"order. They are taken from their neighbours.", len(s.Guessed), o.firstFrame+s.Guessed[0]+1))
	} else {
		s.Guessed = nil
	}
	o.list(frap.Screen(s, o.firstFrame+1))
	return repeat{s, o.findBleach(s)}, nil
}

// findBleach returns the bleach that the frames show, or nil. If -pre contradicts that, -pre is followed, with a
// warning.
func (o options) findBleach(s *stack.Stack) *frap.Bleach {
	b, found := frap.FindBleach(s)
	if pre := o.given.PreBleach; o.set["pre"] && (!found || pre < b.Before || pre > b.First) {
		if found && pre > 0 {
			s.Warnings = append(s.Warnings, fmt.Sprintf("-pre is %d, but the frames show the bleach after %d of them. "+
				"If that is so, drop -pre.", pre, b.First))
		}
		if b, found = frap.BleachAfter(s, pre, b); !found && pre > 0 {
			s.Warnings = append(s.Warnings, fmt.Sprintf("-pre is %d, but frame %d shows no bleach, "+
				"so the frames are fitted as they are. If the recording starts after its bleach, drop -pre.",
				pre, o.firstFrame+pre+1))
		}
	}
	if !found {
		o.say("With no bleach among them, the frames are fitted as a recording that starts after it. " +
			"If there is one, give -pre.")
		return nil
	}
	verb := "bleached"
	if b.Lit {
		verb = "lit"
	}
	o.say("The spot is %s in frame %d. The last frame before that is %d.", verb, o.firstFrame+b.First+1,
		o.firstFrame+b.Before)
	return &b
}
