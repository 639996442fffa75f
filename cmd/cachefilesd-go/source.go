package main

import (
	"context"
	"errors"
	"os"
	"strings"

	"github.com/kballard/go-shellquote"

	"github.com/spf13/pflag"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/dir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/s3"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp"
)

// sourceFlags say how to reach a source.
type sourceFlags struct {
	ssh         string
	mapOwner    bool
	closeToOpen bool
	s3          s3.Options
}

func (f *sourceFlags) add(flags *pflag.FlagSet) {
	flags.StringVar(&f.ssh, "ssh-command", "ssh", "SFTP: the program to log in with, and any options for it")
	flags.BoolVar(&f.mapOwner, "map-owner", true, "SFTP: show the remote account's files as yours")
	flags.StringVar(&f.s3.Endpoint, "endpoint", "", "S3: the server's `URL` (default AWS_ENDPOINT_URL, the profile's, or Amazon's)")
	flags.StringVar(&f.s3.Region, "region", "", "S3: the region (default AWS_REGION, the profile's, or as the server says)")
	flags.StringVar(&f.s3.Profile, "profile", "", "S3: the AWS profile (default AWS_PROFILE, or 'default')")
	flags.BoolVar(&f.s3.RequesterPays, "requester-pays", false, "S3: agree to pay for the requests to a bucket that asks for that")
	flags.BoolVar(&f.s3.Anonymous, "anonymous", false, "S3: send no credentials")
	flags.BoolVar(&f.s3.InstanceRole, "instance-role", false, "S3: take credentials from the machine's metadata service")
}

func (f *sourceFlags) open(ctx context.Context, name string, troubles *source.Troubles) (source.Source, error) {
	_, notLocal := os.Lstat(name)
	switch scheme, _, isURL := strings.Cut(name, "://"); {
	case strings.HasPrefix(name, s3.Scheme):
		bucket, err := s3.Connect(ctx, name, f.s3)
		if _, ok := errors.AsType[s3.ConfigError](err); ok {
			err = usageError{err}
		}
		return bucket, err
	case notLocal != nil && sftp.IsAddress(name):
		address, err := sftp.ParseAddress(name)
		if err != nil {
			return nil, usageError{err}
		}
		command, err := shellquote.Split(f.ssh)
		if err != nil || len(command) == 0 {
			return nil, usagef("--ssh-command: give a program and its options, quoted as for a shell")
		}
		return sftp.Connect(ctx, address, sftp.Options{Command: command, MapOwner: f.mapOwner, Troubles: troubles})
	case notLocal != nil && (strings.HasPrefix(name, "//") || strings.HasPrefix(name, `\\`) || scheme == "smb" || scheme == "cifs"):
		return nil, usagef("the source is no folder here; if it is an SMB share, mount it first, as with 'mount -t cifs //host/share /mnt/share', and name that folder")
	case notLocal != nil && isURL:
		return nil, usagef("no kind of source %q; mount it first and name that folder, or use sftp:// or s3://", scheme)
	}
	return dir.New(name, f.closeToOpen)
}
