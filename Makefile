GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

.PHONY: build test test-kernel soak lint docs

build:
	CGO_ENABLED=0 go build -trimpath -o cachefilesd-go ./cmd/cachefilesd-go

test:
	go test -race -timeout 12m ./...

KERNEL_TREE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/cachefilesd-go-test/kernel

# Runs the daemon on the real /dev/cachefiles, in Debian's kernel under QEMU.
test-kernel:
	scripts/fetch-kernel $(KERNEL_TREE)
	KERNEL_TREE=$(KERNEL_TREE) go test -count=1 -tags kernel ./e2e/kernel

# 1,000 kills and 100 power cuts, half of each on ext4 and half on XFS.
soak:
	go test -count=1 -timeout 2h -v ./e2e/soak -soak.kills 500 -soak.cuts 50

lint:
	go vet -tags kernel ./...
	go run $(GOLANGCI_LINT) run ./...

# Redraws the state diagrams in docs/architecture.md.
docs:
	UPDATE_DOCS=1 go test -count=1 -p 1 -run TestDiagramIsCurrent ./cache ./volume ./cookie
