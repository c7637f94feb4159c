// Package record turns the tables of an experiment into readings, for the program fitcsv. It decides which column is
// which, puts several files on one clock, and tells the user what it decided. Package table parses the cells, and
// package transport fits the readings. The manual is docs/csv.md.
//
// A file has one of these layouts:
//
//   - A long table has a row for each reading, with columns for its coordinates, its time and its value.
//   - A wide table has a row for each time, and a column for each sensor.
//   - A profile has a row for each place, all at one time, which the flag -time gives.
//   - A table with the times across its header has a row for each place. It is melted into a long table.
//
// A place is a position in space. A drive is a column of boundary data, which the flag -lower or -upper names. A
// history is the rows of one place.
package record
