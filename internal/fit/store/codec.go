package store

import (
	"encoding/binary"
	"math"
	"reflect"
)

// This is the encoding of the payload from version 2 on. It is not gob, which numbers its types in the order that a
// process meets them, so that the same model can give different bytes. It is not JSON, which has no infinities.
//
//	bool, int  a signed varint
//	float64    its eight bytes, little-endian
//	string     its length as a varint, and its bytes
//	list       its length as a varint, and its elements
//	struct     the name and the value of each field that is not zero, and an empty name
//
// A pointer is encoded as the value that it points to. An embedded struct is one field, named after its type.

// encode appends to b the encoding of v, whose type is File or any type within File.
func encode(b []byte, v reflect.Value) []byte {
	switch v.Kind() {
	case reflect.Bool:
		if v.Bool() {
			return binary.AppendVarint(b, 1)
		}
		return binary.AppendVarint(b, 0)
	case reflect.Int, reflect.Int64:
		return binary.AppendVarint(b, v.Int())
	case reflect.Float64:
		return binary.LittleEndian.AppendUint64(b, math.Float64bits(v.Float()))
	case reflect.String:
		return appendString(b, v.String())
	case reflect.Pointer:
		return encode(b, v.Elem())
	case reflect.Slice, reflect.Array:
		b = binary.AppendVarint(b, int64(v.Len()))
		for i := range v.Len() {
			b = encode(b, v.Index(i))
		}
		return b
	}
	for i := range v.NumField() {
		if field := v.Field(i); !field.IsZero() && (field.Kind() != reflect.Slice || field.Len() > 0) {
			b = encode(appendString(b, v.Type().Field(i).Name), field)
		}
	}
	return appendString(b, "")
}

// appendString appends the encoding of a string.
func appendString(b []byte, s string) []byte {
	return append(binary.AppendVarint(b, int64(len(s))), s...)
}

// A decoder reads a payload. After the first malformed value it reads only zeros, so its callers need no checks.
type decoder struct {
	rest  []byte // the bytes not yet read
	depth int    // the number of structs that are open
	bad   bool   // the payload is malformed
}

// decode reads a payload into f, and reports whether it was well formed, with no bytes left over.
func decode(payload []byte, f *File) bool {
	d := decoder{rest: payload}
	d.value(reflect.ValueOf(f).Elem())
	return !d.bad && len(d.rest) == 0
}

// fail marks the payload as malformed, and drops the rest of it.
func (d *decoder) fail() { d.rest, d.bad = nil, true }

// take consumes n bytes. If too few are left, it fails and returns zeros.
func (d *decoder) take(n int) []byte {
	if n > len(d.rest) {
		d.fail()
		return make([]byte, n)
	}
	taken := d.rest[:n]
	d.rest = d.rest[n:]
	return taken
}

// integer reads a signed varint.
func (d *decoder) integer() int64 {
	value, size := binary.Varint(d.rest)
	if size <= 0 {
		d.fail()
		return 0
	}
	d.take(size)
	return value
}

// length reads the length of a string or a list, which cannot exceed the number of bytes that are left.
func (d *decoder) length() int {
	n := d.integer()
	if n < 0 || n > int64(len(d.rest)) {
		d.fail()
		return 0
	}
	return int(n)
}

// value reads into v a value of v's type.
func (d *decoder) value(v reflect.Value) {
	switch v.Kind() {
	case reflect.Bool:
		v.SetBool(d.integer() != 0)
	case reflect.Int, reflect.Int64:
		v.SetInt(d.integer())
	case reflect.Float64:
		v.SetFloat(math.Float64frombits(binary.LittleEndian.Uint64(d.take(8))))
	case reflect.String:
		v.SetString(string(d.take(d.length())))
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		d.value(v.Elem())
	case reflect.Slice, reflect.Array:
		d.list(v)
	default:
		d.fields(v)
	}
}

// list reads a slice or an array. A slice grows as its elements arrive, so that a false length cannot force a huge
// allocation.
func (d *decoder) list(v reflect.Value) {
	n := d.length()
	if v.Kind() == reflect.Array && n != v.Len() {
		d.fail()
	}
	for i := 0; i < n && !d.bad; i++ {
		if i == v.Len() {
			v.Grow(1)
			v.SetLen(i + 1)
		}
		d.value(v.Index(i))
	}
}

// fields reads a struct. A name that the struct does not have is malformed.
func (d *decoder) fields(v reflect.Value) {
	const maxDepth = 8 // bounds the recursion; a valid file nests only a few structs
	if d.depth++; d.depth > maxDepth {
		d.fail()
	}
	for name := string(d.take(d.length())); name != ""; name = string(d.take(d.length())) {
		if field := v.FieldByName(name); field.IsValid() {
			d.value(field)
		} else {
			d.fail()
		}
	}
	d.depth--
}
