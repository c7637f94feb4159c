package store

import (
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"hash/crc32"
	"io"
	"reflect"

	"github.com/pestr/pestr/internal/base/fault"
)

// A file is the magic string, the version, the length of the payload, the payload, and a checksum of all that. The
// integers are little-endian.
const (
	magic        = "\x89PESTR\r\n" // its first and last bytes change if the file is copied as text
	version      = 3               // of the format that this release writes
	versionAt    = len(magic)      // the offset of the version, a uint32
	lengthAt     = versionAt + 4   // the offset of the payload's length, a uint64
	headerSize   = lengthAt + 8    // the offset of the payload
	checksumSize = 4               // the bytes of the CRC-32
	maxPayload   = 1 << 32         // in bytes: 4 GiB
)

// write encodes f, and writes it with its header and its checksum.
func write(w io.Writer, f File) error {
	if fault.IsNil(w) {
		return fault.New(fault.ErrSetting, "the Writer is nil")
	}
	b := encode(make([]byte, headerSize), reflect.ValueOf(f))
	if int64(len(b)-headerSize) > maxPayload {
		return fault.New(fault.ErrTooLarge, "the file would take over 4 GiB; use fewer modes")
	}
	copy(b, magic)
	binary.LittleEndian.PutUint32(b[versionAt:], version)
	binary.LittleEndian.PutUint64(b[lengthAt:], uint64(len(b)-headerSize))
	_, err := w.Write(binary.LittleEndian.AppendUint32(b, crc32.ChecksumIEEE(b)))
	return err
}

// damaged returns the error for a file that is not as it was written.
func damaged(how string) error {
	return fault.New(fault.ErrFormat, "%s; restore the file from a copy, or fit again", how)
}

// errInconsistent is the error for a file that decodes, but that no save could have written.
var errInconsistent = damaged("its parts do not fit together")

// opened is a decoded file, with the version of its format.
type opened struct {
	File
	version uint32
}

// read reads one file from r, and no further. Its memory grows with the bytes
// that are there, and not with what the header claims.
func read(r io.Reader) (f opened, err error) {
	if fault.IsNil(r) {
		return f, fault.New(fault.ErrSetting, "the Reader is nil")
	}
	var buffer bytes.Buffer
	length, err := readHeader(&buffer, r)
	if err != nil {
		return f, err
	}
	if err := readExactly(&buffer, r, length+checksumSize); err != nil {
		return f, err
	}
	end := buffer.Len() - checksumSize
	content, checksum := buffer.Bytes()[:end], buffer.Bytes()[end:]
	if crc32.ChecksumIEEE(content) != binary.LittleEndian.Uint32(checksum) {
		return f, damaged("its checksum does not match")
	}
	f.version = binary.LittleEndian.Uint32(content[versionAt:])
	if !decoders[f.version](content[headerSize:], &f.File) {
		return f, damaged("its contents do not decode")
	}
	return f, nil
}

// decoders has the decoder of the payload for each version. All decode into the same types, in which the fields that an
// earlier version lacks stay zero. Version 1 is a gob stream.
var decoders = map[uint32]func(payload []byte, f *File) bool{
	1:       func(payload []byte, f *File) bool { return gob.NewDecoder(bytes.NewReader(payload)).Decode(f) == nil },
	2:       decode,
	version: decode,
}

// readHeader reads the header from r into buffer, checks it, and returns the length of the payload.
func readHeader(buffer *bytes.Buffer, r io.Reader) (int64, error) {
	err := readExactly(buffer, r, int64(headerSize))
	header := buffer.Bytes()

	// A short file of another kind is not a truncated one of ours.
	if n := min(len(header), len(magic)); string(header[:n]) != magic[:n] {
		return 0, fault.New(fault.ErrFormat, "it was not written by Save, or was copied as text")
	}
	if err != nil {
		return 0, err
	}
	if v := binary.LittleEndian.Uint32(header[versionAt:]); decoders[v] == nil {
		return 0, fault.New(fault.ErrFormat, "it has format version %d, and this release reads versions 1 to %d; "+
			"upgrade pestr, unless the file is damaged", v, version)
	}
	length := binary.LittleEndian.Uint64(header[lengthAt:])
	if length > maxPayload {
		return 0, damaged("its header claims over 4 GiB")
	}
	return int64(length), nil
}

// readExactly appends n bytes from r to buffer. An early end of r means that the file is truncated.
func readExactly(buffer *bytes.Buffer, r io.Reader, n int64) error {
	_, err := io.CopyN(buffer, r, n)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return damaged("it is truncated")
	}
	return err
}
