// Package snapshot copies the caller's operator, so that a model or an accumulator
// does not change when the caller reuses a slice of it.
package snapshot

import "reflect"

// Of returns a deep copy of v, which shares no slice or map with it, as far as exported fields and interfaces lead.
// The elements of a map are copied shallowly. It does not follow a pointer, which has an identity, with one
// exception: a pointer in an interface is replaced by a copy of the value that it points to, if that value has all
// the pointer's methods.
func Of[T any](v T) T {
	unshare(reflect.ValueOf(&v).Elem())
	return v
}

// unshare replaces the slices, maps and interface values within the settable v by copies.
func unshare(v reflect.Value) {
	switch v.Kind() {
	case reflect.Interface:
		if !v.IsNil() {
			v.Set(copyOf(derefIfSameMethods(v.Elem())))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			if v.Field(i).CanSet() {
				unshare(v.Field(i))
			}
		}
	case reflect.Slice:
		if v.IsNil() {
			return
		}
		clone := reflect.AppendSlice(reflect.MakeSlice(v.Type(), 0, v.Len()), v)
		for i := 0; holdsReferences(v.Type().Elem()) && i < clone.Len(); i++ {
			unshare(clone.Index(i))
		}
		v.Set(clone)
	case reflect.Map:
		if v.IsNil() {
			return
		}
		clone := reflect.MakeMapWithSize(v.Type(), v.Len())
		for key, element := range v.Seq2() {
			clone.SetMapIndex(key, element)
		}
		v.Set(clone)
	}
}

// copyOf returns a deep copy of v, which need not be settable.
func copyOf(v reflect.Value) reflect.Value {
	c := reflect.New(v.Type()).Elem()
	c.Set(v)
	unshare(c)
	return c
}

// derefIfSameMethods returns the value that v points to, if v is a pointer with no more methods than that value.
// Otherwise it returns v.
func derefIfSameMethods(v reflect.Value) reflect.Value {
	if v.Kind() == reflect.Pointer && !v.IsNil() && v.Type().Elem().NumMethod() == v.NumMethod() {
		return v.Elem()
	}
	return v
}

// holdsReferences reports whether a value of type t may contain something that unshare would copy.
func holdsReferences(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Interface, reflect.Struct, reflect.Slice, reflect.Map:
		return true
	}
	return false
}
