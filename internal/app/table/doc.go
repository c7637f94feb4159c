// Package table reads delimited text and xlsx workbooks as people, loggers and spreadsheets save them. Where a file
// could mean two things, it returns an error that names the line, and the flag of fitcsv that settles it.
//
// [Open] decodes a file, and finds its delimiter and its header. [Table.Kind] classifies a column from a preview of the
// first rows, and [Table.FindTimeColumns] finds the columns that make up the time. [Table.Read] then collects the text
// of the chosen columns, which the methods of [Columns] parse as numbers and times.
//
// A line is a line of the file, counted from 1. Rows of data and columns are counted from 0, except in messages and
// flags. A stamp is a cell that holds a date, a time of day or both. To melt a table is to turn one with the times
// across its header into one with a row for each reading.
package table
