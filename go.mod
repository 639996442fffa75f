module github.com/cachefilesd-go/cachefilesd-go

go 1.26.0

require (
	github.com/cespare/xxhash/v2 v2.3.0
	github.com/looplab/fsm v1.0.3
	github.com/pkg/xattr v0.4.12
	golang.org/x/sync v0.25.0
	golang.org/x/sys v0.51.0
)
