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

// A file is the magic, the version, the length of the payload, the payload, and a
// checksum of all that.
const (
	magic        = "\x89PESTR\r\n"
	version      = 3
	versionAt    = len(magic)
	lengthAt     = versionAt + 4
	headerSize   = lengthAt + 8
	checksumSize = 4
	maxPayload   = 1 << 32
)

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

var errInconsistent = damaged("its parts do not fit together")

// An opened file knows the version of its format.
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

// decoders has that of each version. The earlier ones have the same types, less the
// fields that they lack, and version 1 is a gob of those.
var decoders = map[uint32]func(payload []byte, f *File) bool{
	1:       func(payload []byte, f *File) bool { return gob.NewDecoder(bytes.NewReader(payload)).Decode(f) == nil },
	2:       decode,
	version: decode,
}

// readHeader returns the length of the payload.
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

func readExactly(buffer *bytes.Buffer, r io.Reader, n int64) error {
	_, err := io.CopyN(buffer, r, n)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return damaged("it is truncated")
	}
	return err
}
