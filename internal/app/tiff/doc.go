// Package tiff reads TIFF and BigTIFF files as microscopes write them, with the metadata of ImageJ, OME, Zeiss (LSM),
// MetaMorph (STK and MetaSeries), ScanImage and tifffile. It applies no colour map.
//
// A file is a header and a chain of directories, one for each page. A directory is a list of entries, each with a tag
// that says what it means, a kind (TIFF's field type), and its values. A page's pixels are stored in chunks, which are
// strips or tiles, each compressed by itself. A pixel has one or more samples, such as red, green and blue.
//
// [Options.Open] reads the directories and the metadata, and places each page: it gives it a channel (C), a z slice
// (Z), a frame in time (T), and a position of the stage. [Page.Read] decodes the pixels later. A set is the files among
// which OME-TIFF has split one recording.
//
// Sizes in a file are not trusted: they are checked against the file's length, or a limit, before memory is allocated.
package tiff
