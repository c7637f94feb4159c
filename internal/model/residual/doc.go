// Package residual checks a finished fit for what least squares assumes and cannot see: that the residuals are
// independent and free of outliers, and that the readings determine the initial state. Package fit runs it on every
// model, so it must cost little, and of a large sample it mostly reads only a window.
//
// Independence is tested by the correlations of the residuals at short lags in time and in space, and by a χ² test of
// the mean residual of each site. A site is a place that is read repeatedly. A standardized residual is one that has
// been scaled to the noise of a reading of weight 1. A sample is surveyed once its readings have been checked and
// counted, and U is its matrix of readings.
package residual
