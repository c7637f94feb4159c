// Generate turns a tutorial of package examples into the file lesson.go of a program
// that also draws it:
//
//	generate TUTORIAL ARGUMENTS
//
// The Example becomes the function lesson. It ends by calling the program's draw with
// the path of the picture and the ARGUMENTS, which are expressions in its own variables.
package main

import (
	"errors"
	"fmt"
	"go/format"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// The parts of a tutorial that are replaced. Each must occur exactly once.
var (
	packageClause = regexp.MustCompile(`(?m)^package \w+$`)
	exampleHeader = regexp.MustCompile(`(?m)^func Example\w*\(\) \{$`)
	outputComment = regexp.MustCompile(`(?m)^\t// Output:\n(\t//.*\n)*`)
)

func main() {
	if err := generate(os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

// generate writes lesson.go in the current folder, from the command's arguments.
func generate(args []string) error {
	if len(args) < 2 {
		return errors.New("usage: generate TUTORIAL ARGUMENTS")
	}
	tutorial, err := os.ReadFile(args[0])
	if err != nil {
		return err
	}
	header := fmt.Sprintf("// Code generated from %s by go generate. DO NOT EDIT.\n\n", filepath.Base(args[0]))
	source := string(tutorial)
	for pattern, replacement := range map[*regexp.Regexp]string{
		packageClause: "package main",
		exampleHeader: "func lesson(picture string) error {",
		outputComment: "\treturn draw(picture, " + strings.Join(args[1:], ", ") + ")\n",
	} {
		if n := len(pattern.FindAllString(source, -1)); n != 1 {
			return fmt.Errorf("%s matches %s %d times, and a tutorial does so once", args[0], pattern, n)
		}
		source = pattern.ReplaceAllLiteralString(source, replacement)
	}
	formatted, err := format.Source([]byte(header + source))
	if err != nil {
		return err
	}
	return os.WriteFile("lesson.go", formatted, 0o666)
}
