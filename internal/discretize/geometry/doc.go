// Package geometry describes plane regions with curved edges and holes, and covers them with triangles, for packages
// rbf and fem.
//
// The outline of a region is closed loops of edges, each a smooth [Curve]. [NewShape] cuts each edge into nearly
// straight arcs. A side belongs to a triangle, and a side on the outline follows an [Arc]. Regions have about unit
// size, so the lengths and tolerances here are absolute.
//
// [Shape.Triangulate] makes a constrained Delaunay triangulation by ear clipping and Lawson's flips, which is enough
// for a quadrature ([Triangulation.Cell]). For finite elements, [Triangulation.Refine] makes the triangles well shaped
// by Ruppert's algorithm, and [Triangulation.Fit] grades them toward singular corners and aligns their sides with any
// jumps of the coefficients.
//
// The pure Go Delaunay libraries triangulate points or polygons, and neither refine for quality nor follow a curved
// edge.
package geometry
