// Package frugal keeps the peak memory of a long computation near what it really holds. Left
// to itself, the collector lets the heap grow to twice that.
package frugal

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Collect runs the collector, if there is much garbage and that would be quick, as it is for
// a heap of numbers. It leaves alone a program that has set a target of its own.
func Collect() {
	const (
		defaultPercent = 100
		leastGarbage   = 48 << 20 // bytes
		mostIdle       = 96 << 20
		mostToScan     = 64 << 20 // some tens of milliseconds
	)
	samples := []metrics.Sample{
		{Name: "/gc/gogc:percent"},
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/gc/scan/heap:bytes"},
		{Name: "/memory/classes/heap/free:bytes"},
	}
	metrics.Read(samples)
	percent, live := samples[0].Value.Uint64(), samples[1].Value.Uint64()
	allocated, toScan := samples[2].Value.Uint64(), samples[3].Value.Uint64()
	if percent == defaultPercent && allocated > live+max(leastGarbage, live/16) && toScan < mostToScan {
		// Small blocks are soon used again, but a large one would find no room among them.
		if free := samples[4].Value.Uint64(); free+allocated-live > mostIdle {
			debug.FreeOSMemory()
		} else {
			runtime.GC()
		}
	}
}
