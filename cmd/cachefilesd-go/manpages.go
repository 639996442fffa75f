//go:build manpages

package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra/doc"
)

// Built with this tag, the program writes its man pages to the folder that it is
// given, and does nothing else. That keeps the Markdown renderer out of the product.
func init() {
	root := new(app).rootCommand()
	root.DisableAutoGenTag = true
	if err := doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "cachefilesd-go", Manual: "User Commands"}, os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(exitFailure)
	}
	os.Exit(0)
}
