package e2e

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"testing"

	tk "github.com/cachefilesd-go/cachefilesd-go/internal/testkit"
)

const module = "github.com/cachefilesd-go/cachefilesd-go/"

func goList(t *testing.T, field string, packages ...string) []string {
	t.Helper()
	args := []string{"list", "-f", `{{join .` + field + ` " "}}`}
	for _, name := range packages {
		args = append(args, module+name)
	}
	return strings.Fields(tk.Run(t, "go", args...))
}

func TestTheLibraryImportsNothingOfTheProgram(t *testing.T) {
	heavy := regexp.MustCompile(`fuse|viper|cobra|prometheus|internal/(mount|source|daemon|admin)`)
	for _, dependency := range goList(t, "Deps", "fscache", "devctl") {
		if heavy.MatchString(dependency) {
			t.Errorf("the library imports %s", dependency)
		}
	}
}

func TestEachArrowInTheArchitectureIsAnImport(t *testing.T) {
	_, chart, _ := strings.Cut(string(tk.ReadFile(t, "../docs/architecture.md")), "flowchart TD\n")
	chart, _, _ = strings.Cut(chart, "```")
	paths, box := map[string]string{}, regexp.MustCompile(`(\w+)\[([\w/]+)\]`)
	for _, match := range box.FindAllStringSubmatch(chart, -1) {
		paths[match[1]] = match[2]
	}
	path := func(name string) string { return cmp.Or(paths[name], name) }
	arrows := 0
	for line := range strings.Lines(box.ReplaceAllString(chart, "$1")) {
		steps := strings.Split(strings.TrimSpace(line), " --> ")
		for i := 1; i < len(steps) && !strings.Contains(line, "("); i++ { // round boxes are no packages
			for from := range strings.SplitSeq(steps[i-1], " & ") {
				imports := goList(t, "Imports", path(from))
				for to := range strings.SplitSeq(steps[i], " & ") {
					arrows++
					tk.Equal(t, from+" imports "+to, slices.Contains(imports, module+path(to)), true)
				}
			}
		}
	}
	tk.Equal(t, "the diagram has arrows", arrows > 10, true)
}
