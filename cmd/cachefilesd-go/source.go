package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/kballard/go-shellquote"

	"github.com/spf13/pflag"

	"github.com/cachefilesd-go/cachefilesd-go/internal/mount/offline"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/dir"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/s3"
	"github.com/cachefilesd-go/cachefilesd-go/internal/source/sftp"
)

// sourceFlags say how to reach a source.
type sourceFlags struct {
	ssh          string
	mapOwner     bool
	closeToOpen  bool
	mayGoOffline bool
	s3           s3.Options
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
	opener, _, err := f.opener(name, troubles)
	if err != nil {
		return nil, err
	}
	return opener.Connect(ctx, false)
}

// opener returns the ways to the source called name, and a name for it that holds in any working directory.
func (f *sourceFlags) opener(name string, troubles *source.Troubles) (_ offline.Opener, fullName string, _ error) {
	isLocal := func() bool {
		_, err := os.Lstat(name)
		return err == nil
	}
	switch scheme, _, isURL := strings.Cut(name, "://"); {
	case strings.HasPrefix(name, s3.Scheme):
		return f.s3Opener(name), strings.TrimRight(name, "/"), nil
	case sftp.IsAddress(name) && !isLocal():
		opener, err := f.sftpOpener(name, troubles)
		return opener, strings.TrimRight(name, "/"), err
	case (strings.HasPrefix(name, "//") || strings.HasPrefix(name, `\\`) || scheme == "smb" || scheme == "cifs") && !isLocal():
		return offline.Opener{}, "", usagef("the source is no folder here; if it is an SMB share, mount it first, as with 'mount -t cifs //host/share /mnt/share', and name that folder")
	case isURL && !isLocal():
		return offline.Opener{}, "", usagef("no kind of source %q; mount it first and name that folder, or use sftp:// or s3://", scheme)
	}
	fullName, err := filepath.Abs(name)
	return offline.Opener{
		Connect: func(context.Context, bool) (source.Source, error) { return dir.New(name, f.closeToOpen) },
		Check:   dir.Uncovered,
		Resume: func(_ context.Context, info source.Info, _ error) (source.Source, error) {
			return dir.Resume(info, f.closeToOpen)
		},
	}, fullName, err
}

func (f *sourceFlags) s3Opener(name string) offline.Opener {
	return offline.Opener{
		Connect: func(ctx context.Context, unattended bool) (source.Source, error) {
			opts := f.s3
			opts.Unattended = unattended
			bucket, err := s3.Connect(ctx, name, opts)
			if _, ok := errors.AsType[s3.ConfigError](err); ok {
				err = usageError{err}
			}
			return bucket, err
		},
		Resume: func(ctx context.Context, info source.Info, _ error) (source.Source, error) {
			return s3.Resume(ctx, name, f.s3, info)
		},
	}
}

func (f *sourceFlags) sftpOpener(name string, troubles *source.Troubles) (offline.Opener, error) {
	address, err := sftp.ParseAddress(name)
	if err != nil {
		return offline.Opener{}, usageError{err}
	}
	command, err := shellquote.Split(f.ssh)
	if err != nil || len(command) == 0 {
		return offline.Opener{}, usagef("--ssh-command: give a program and its options, quoted as for a shell")
	}
	options := func(unattended bool) sftp.Options {
		return sftp.Options{Command: command, MapOwner: f.mapOwner, Unattended: unattended, Impatient: f.mayGoOffline, Troubles: troubles}
	}
	return offline.Opener{
		Connect: func(ctx context.Context, unattended bool) (source.Source, error) {
			return sftp.Connect(ctx, address, options(unattended))
		},
		Resume: func(ctx context.Context, info source.Info, away error) (source.Source, error) {
			return sftp.Resume(ctx, address, options(true), info, away)
		},
	}, nil
}
