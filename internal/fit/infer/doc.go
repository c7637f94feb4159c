// Package infer says how far to trust a model of package fitted. It gives the model's standard errors and intervals,
// tests whether the data obeys its equation, and prints a summary. Before any fit, it says what a design of places and
// times can reveal.
//
// The errors are those of linear least squares, or of the Gaussian posterior under a prior, with intervals by Student's
// t. Lack of fit is tested by the extra-sum-of-squares F test against several alternatives, with Bonferroni's
// correction.
//
// α is the coefficients of the modes in the initial state, and Z is the design matrix, readings × modes. A calibrated
// model has neighbours: the fits at one standard error from its parameters, along each independent direction. The
// squared difference between a neighbour and the model adds to every variance, which is the delta method by finite
// differences.
package infer
