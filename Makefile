GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

.PHONY: build test lint docs

build:
	CGO_ENABLED=0 go build -trimpath -o cachefilesd-go ./cmd/cachefilesd-go

test:
	go test -race -timeout 12m ./...

lint:
	go vet ./...
	go run $(GOLANGCI_LINT) run ./...

# Redraws the state diagrams in docs/architecture.md.
docs:
	UPDATE_DOCS=1 go test -count=1 -p 1 -run TestDiagramIsCurrent ./cache ./volume ./cookie
