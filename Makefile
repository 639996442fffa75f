GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
NFPM := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

COMMIT := $(shell git rev-parse HEAD 2>/dev/null)
VERSION ?= $(or $(shell git describe --tags --match 'v*' 2>/dev/null | sed 's/^v//; s/-/./g'),0.0.$(or $(shell git rev-list --count HEAD 2>/dev/null),0))
LDFLAGS := -X main.release=$(VERSION) -X main.commit=$(COMMIT)
ARCHES ?= amd64 arm64
DIST ?= dist

.PHONY: build install package bench test test-all test-kernel soak lint docs

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '$(LDFLAGS)' -o cachefilesd-go ./cmd/cachefilesd-go

install:
	CGO_ENABLED=0 go install -trimpath -ldflags '$(LDFLAGS)' ./cmd/cachefilesd-go

package:
	VERSION='$(VERSION)' LDFLAGS='$(LDFLAGS)' NFPM=$(NFPM) DIST='$(DIST)' scripts/package $(ARCHES)

# Needs only Go. A test that lacks root or a program skips. No result may come from
# Go's cache, which cannot tell when the program that e2e builds has changed.
test:
	go test -count=1 -short ./...

# Adds the race detector, the fault sweeps, and real servers and filesystems.
test-all:
	go test -count=1 -race -timeout 30m ./...

KERNEL_TREE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/cachefilesd-go-test/kernel
GUEST_IMAGE ?= $(dir $(KERNEL_TREE))guest.img

# Tests on the real /dev/cachefiles, NFS, Samba and systemd, in Debian under QEMU. GUEST_RUN picks tests of the guest.
test-kernel:
	scripts/fetch-kernel $(KERNEL_TREE)
	scripts/build-guest $(KERNEL_TREE) $(GUEST_IMAGE)
	KERNEL_TREE=$(KERNEL_TREE) GUEST_IMAGE=$(GUEST_IMAGE) go test -count=1 -timeout 30m -tags kernel ./e2e/kernel

# 1,000 kills and 100 power cuts, half of each on ext4 and half on XFS, and
# each errno from each call on the cache. Then 100,000 checked opens on each kind of source, and 100 troubles each in a cluster and among peers.
soak:
	go test -count=1 -timeout 1h ./culling -run TestEveryCallFailsInTurn -sweep.all
	go test -count=1 -timeout 2h -v ./e2e/soak -soak.kills 500 -soak.cuts 50
	go test -count=1 -timeout 2h -v ./e2e/history -history.opens 100000 -history.rounds 20
	go test -count=1 -timeout 1h -v ./e2e -run TestPeersDieAndFreeze -peers.rounds 100

# Rewrites the figures in docs/performance.md. Needs root, rclone, s3fs, sshfs, sshd, etcd, python3 and 12 GB.
bench:
	go test -count=1 -timeout 2h -v -tags bench ./bench

lint:
	go vet -tags kernel,guest,manpages,bench ./...
	go run $(GOLANGCI_LINT) run ./...
	scripts/check-api

# Redraws the state diagrams in docs/architecture.md.
docs:
	UPDATE_DOCS=1 go test -count=1 -p 1 -run TestDiagramIsCurrent ./cache ./volume ./cookie ./internal/mount/coherence
