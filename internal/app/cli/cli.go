// Package cli holds what the example programs share: running until an interrupt, parsing flags, showing progress and
// writing output files.
package cli

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/pestr/pestr/internal/base/fault"
)

// Main calls run with the command line, and with a context that an interrupt cancels. It passes any error to ExitOn.
func Main(run func(ctx context.Context, args []string, stdout, stderr io.Writer) error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	context.AfterFunc(ctx, stop) // a second interrupt ends the program at once
	ExitOn(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// ExitOn prints the error and exits with status 1, unless the error is nil. For flag.ErrHelp it exits with status 0,
// since the help has been printed already.
func ExitOn(err error) {
	if errors.Is(err, flag.ErrHelp) {
		os.Exit(0)
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", filepath.Base(os.Args[0]), err)
		os.Exit(1)
	}
}

// Flags returns a flag set whose help starts with the given text.
func Flags(usage string, stderr io.Writer) *flag.FlagSet {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.Usage = func() {
		fmt.Fprintln(stderr, "Usage:", usage)
		flags.PrintDefaults()
	}
	return flags
}

// Parse parses the flags, even those that follow other arguments, and returns the other arguments. Nothing after "--"
// is a flag.
func Parse(flags *flag.FlagSet, args []string) (rest []string, err error) {
	for {
		if err := flags.Parse(args); err != nil {
			return nil, err
		}
		if used := len(args) - flags.NArg(); flags.NArg() == 0 || used > 0 && args[used-1] == "--" {
			return append(rest, flags.Args()...), nil
		}
		rest = append(rest, flags.Arg(0))
		args = flags.Args()[1:]
	}
}

// NoArguments parses a command line that holds only flags.
func NoArguments(flags *flag.FlagSet, args []string) error {
	rest, err := Parse(flags, args)
	if err == nil && len(rest) > 0 {
		return fmt.Errorf("unexpected argument %q; see -help", rest[0])
	}
	return err
}

// Numbers parses finite numbers between separators.
func Numbers(text, separator string) ([]float64, error) {
	var values []float64
	for field := range strings.SplitSeq(text, separator) {
		v, err := strconv.ParseFloat(strings.TrimSpace(field), 64)
		if err != nil || !fault.Finite(v) {
			return nil, fmt.Errorf("%q is not a number", field)
		}
		values = append(values, v)
	}
	return values, nil
}

// NumbersVar defines a flag that takes a comma-separated list of numbers.
func NumbersVar(flags *flag.FlagSet, dst *[]float64, name, usage string) {
	flags.Func(name, usage, func(text string) (err error) {
		*dst, err = Numbers(text, ",")
		return err
	})
}

// PositiveVar defines a flag that, if given, must be a positive number.
func PositiveVar(flags *flag.FlagSet, dst *float64, name, usage string) {
	flags.Func(name, usage, func(text string) (err error) {
		*dst, err = strconv.ParseFloat(text, 64)
		if err != nil || !fault.Positive(*dst) {
			return errors.New("it must be a positive number")
		}
		return nil
	})
}

// Progress returns a callback that shows the percentage of work done, once half a second has passed, and erases it at
// the end. It returns nil unless w is a terminal.
func Progress(w io.Writer, label string) func(done, total int) {
	file, ok := w.(*os.File)
	if !ok {
		return nil
	}
	if info, err := file.Stat(); err != nil || info.Mode()&os.ModeCharDevice == 0 {
		return nil
	}
	next, shown := time.Now().Add(time.Second/2), false
	return func(done, total int) {
		if done == total && shown {
			fmt.Fprintf(w, "\r%*s\r", len(label)+5, "")
			shown = false
		} else if now := time.Now(); done < total && now.After(next) {
			fmt.Fprintf(w, "\r%s %3d%%", label, 100*done/total)
			next, shown = now.Add(time.Second/10), true
		}
	}
}

// WriteFile replaces a file with what write produces, and creates its folder if need be. It writes a temporary file and
// renames it, so that an error leaves any old file as it was.
func WriteFile(path string, write func(io.Writer) error) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	temporary := filepath.Join(filepath.Dir(path), fmt.Sprintf(".%s.%x", filepath.Base(path), rand.Uint64()))
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	defer os.Remove(temporary)
	buffered := bufio.NewWriter(file)
	err = errors.Join(write(buffered), buffered.Flush(), file.Close())
	if err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	return nil
}
