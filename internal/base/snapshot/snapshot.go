// Package snapshot copies the caller's operator, so that a model or an accumulator
// does not change when the caller reuses a slice of it.
package snapshot

import "reflect"

// Of returns a copy of v that shares no slice or map with it, as far as exported
// fields and interfaces lead. It does not follow a pointer, which has an identity, with
// one exception: if the methods of the interface all belong to the value pointed to,
// that value stands in for the pointer.
func Of[T any](v T) T {
	detach(reflect.ValueOf(&v).Elem())
	return v
}

// detach replaces what a settable value shares with copies.
func detach(v reflect.Value) {
	switch v.Kind() {
	case reflect.Interface:
		if !v.IsNil() {
			v.Set(copyOf(standIn(v.Elem())))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			if v.Field(i).CanSet() {
				detach(v.Field(i))
			}
		}
	case reflect.Slice:
		if v.IsNil() {
			return
		}
		clone := reflect.AppendSlice(reflect.MakeSlice(v.Type(), 0, v.Len()), v)
		for i := 0; holdsReferences(v.Type().Elem()) && i < clone.Len(); i++ {
			detach(clone.Index(i))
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

func copyOf(v reflect.Value) reflect.Value {
	c := reflect.New(v.Type()).Elem()
	c.Set(v)
	detach(c)
	return c
}

// standIn returns the value behind a pointer that adds no methods to it.
func standIn(v reflect.Value) reflect.Value {
	if v.Kind() == reflect.Pointer && !v.IsNil() && v.Type().Elem().NumMethod() == v.NumMethod() {
		return v.Elem()
	}
	return v
}

func holdsReferences(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Interface, reflect.Struct, reflect.Slice, reflect.Map:
		return true
	}
	return false
}
