version: "2"

run:
  build-tags: [kernel, guest, manpages, bench]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocognit
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - thelper
    - unconvert
    - unparam
    - wastedassign
  settings:
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
    thelper:
      test:
        begin: false # scenarios in tables take t, and a failure should point into them
      tb:
        name: false
  exclusions:
    rules:
      # A deferred clean-up in a test has nobody to report to.
      - path: _test\.go
        linters: [errcheck]
        source: "^\\s*defer "
      # statfs fields have other types on other architectures.
      - linters: [unconvert]
        source: "st\\.(Frsize|Bsize)|empty\\.Bsize"

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/cachefilesd-go/cachefilesd-go

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
