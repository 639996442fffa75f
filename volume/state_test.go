package volume

import (
	"testing"

	"github.com/cachefilesd-go/cachefilesd-go/internal/testkit/diagram"
)

func TestDiagramIsCurrent(t *testing.T) { diagram.Check(t, "volume", lifecycle.Mermaid) }
