// Package diagram keeps the state diagrams in docs/architecture.md current.
package diagram

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

// Check compares the diagram called name with what draw returns. With
// UPDATE_DOCS=1 in the environment, it rewrites the diagram.
func Check(t *testing.T, name string, draw func() (string, error)) {
	t.Helper()
	drawn, err := draw()
	testkit.Check(t, err)
	page := strings.TrimSpace(testkit.Run(t, "go", "list", "-m", "-f", "{{.Dir}}")) + "/docs/architecture.md"
	marker := "<!-- generated: " + name + " -->\n```mermaid\n"
	text := string(testkit.ReadFile(t, page))
	have := regexp.MustCompile("(?s)" + regexp.QuoteMeta(marker) + ".*?```").FindString(text)
	switch want := marker + drawn + "```"; {
	case have == "":
		t.Fatalf("%s has no diagram of %s", page, name)
	case have == want:
	case os.Getenv("UPDATE_DOCS") == "1":
		testkit.WriteFile(t, page, []byte(strings.Replace(text, have, want, 1)))
	default:
		t.Fatalf("the diagram of %s is out of date; run 'make docs'", name)
	}
}
