package culling

import (
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// Options are the settings of the stock daemon that are not limits. The zero value suits most.
type Options struct {
	// NoCull leaves objects alone. The graveyard is still emptied.
	NoCull bool
	// MinCandidates is how many of the oldest objects a scan keeps in memory at the
	// least. It keeps more as far as they fit in 20 MiB.
	MinCandidates int
	// After a scan that found nothing to cull, the next waits until ResumeBlocks
	// blocks or ResumeFiles files have gone out of use, or one has and ten minutes have passed. A negative
	// number turns its measure off. If both are 0, one file is enough.
	ResumeBlocks, ResumeFiles int64
}

// resume returns the two measures, with 0 for one that is off.
func (o Options) resume(blockSize int64) usage.Amount {
	if o.ResumeBlocks <= 0 && o.ResumeFiles == 0 {
		return usage.Amount{Files: 1}
	}
	return usage.Amount{Bytes: max(o.ResumeBlocks, 0) * blockSize, Files: max(o.ResumeFiles, 0)}
}
