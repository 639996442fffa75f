package main

import (
	"cmp"
	"os"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/cachefilesd-go/cachefilesd-go/internal/cluster"
	"github.com/cachefilesd-go/cachefilesd-go/internal/mount"
	"github.com/cachefilesd-go/cachefilesd-go/internal/units"
)

type clusterFlags struct {
	mount.ClusterConfig
	passwordFile   string
	lease, recheck units.Duration
}

func (f *clusterFlags) add(flags *pflag.FlagSet) {
	flags.StringVar(&f.Name, "cluster", "", "be a member of the cluster `NAME`, which stands for the source")
	flags.StringSliceVar(&f.Etcd.Endpoints, "etcd", nil, "cluster: the `URL`s of etcd (default ETCDCTL_ENDPOINTS)")
	flags.StringVar(&f.Etcd.CACert, "etcd-cacert", "", "cluster: check etcd by the CA in `FILE` (default ETCDCTL_CACERT)")
	flags.StringVar(&f.Etcd.Cert, "etcd-cert", "", "cluster: show etcd the certificate in `FILE` (default ETCDCTL_CERT)")
	flags.StringVar(&f.Etcd.Key, "etcd-key", "", "cluster: the `FILE` with its key (default ETCDCTL_KEY)")
	flags.StringVar(&f.Etcd.User, "etcd-user", "", "cluster: log in to etcd as `NAME[:PASSWORD]` (default ETCDCTL_USER)")
	flags.StringVar(&f.passwordFile, "etcd-password-file", "", "cluster: the `FILE` with that user's password (default ETCDCTL_PASSWORD)")
	flags.BoolVar(&f.Delegations, "delegations", false, "cluster: ask the source nothing about folders in use, until a member changes them")
	f.lease, f.recheck = units.Duration(cluster.DefaultLease), units.Duration(mount.DefaultRecheck)
	flags.Var(&f.lease, "lease", "cluster: how long this member, if it dies, can delay a writer")
	flags.Var(&f.recheck, "recheck", "cluster: how long a delegation can hide a change that no member has made")
	flags.StringVar(&f.Peer.Addr, "peer-addr", "", "cluster: share caches with the other members, who reach this one at `HOST:PORT`")
	flags.StringVar(&f.Peer.CACert, "peer-cacert", "", "cluster: let in, and trust, the peers of the CA in `FILE`")
	flags.StringVar(&f.Peer.Cert, "peer-cert", "", "cluster: show peers the certificate in `FILE`")
	flags.StringVar(&f.Peer.Key, "peer-key", "", "cluster: the `FILE` with its key")
}

// config returns nil for a mount that is in no cluster. closeToOpen says that it has that.
func (f *clusterFlags) config(flags *pflag.FlagSet, closeToOpen bool) (*mount.ClusterConfig, error) {
	if !flags.Changed("cluster") {
		for _, name := range strings.Fields("etcd etcd-cacert etcd-cert etcd-key etcd-user etcd-password-file lease recheck peer-addr peer-cacert peer-cert peer-key") {
			if flags.Changed(name) {
				return nil, usagef("--%s needs --cluster NAME", name)
			}
		}
		if f.Delegations {
			return nil, usagef("--delegations needs --cluster NAME")
		}
		return nil, nil
	}
	f.Lease, f.Recheck = time.Duration(f.lease), time.Duration(f.recheck)
	switch {
	case f.Delegations && !closeToOpen:
		return nil, usagef("--delegations keeps close-to-open; leave out --cache always, --cto=false and --meta-cache")
	case f.Recheck <= 0:
		return nil, usagef("--recheck: give more than 0")
	case flags.Changed("peer-addr"):
		if err := f.Peer.Check(); err != nil {
			return nil, usageError{err}
		}
	case f.Peer.HasTLS():
		return nil, usagef("--peer-cacert, --peer-cert and --peer-key need --peer-addr HOST:PORT")
	}
	if err := f.readEtcd(); err != nil {
		return nil, err
	} else if err := f.Check(); err != nil {
		return nil, usageError{err}
	}
	return &f.ClusterConfig, nil
}

// readEtcd fills in what etcdctl would.
func (f *clusterFlags) readEtcd() error {
	e := &f.Etcd
	if list := os.Getenv("ETCDCTL_ENDPOINTS"); len(e.Endpoints) == 0 && list != "" {
		e.Endpoints = strings.Split(list, ",")
	}
	for name, value := range map[string]*string{"CACERT": &e.CACert, "CERT": &e.Cert, "KEY": &e.Key, "USER": &e.User, "PASSWORD": &e.Password} {
		*value = cmp.Or(*value, os.Getenv("ETCDCTL_"+name))
	}
	if f.passwordFile != "" {
		text, err := os.ReadFile(f.passwordFile)
		if err != nil {
			return usagef("--etcd-password-file: %w", err)
		}
		e.Password = strings.TrimRight(strings.TrimPrefix(string(text), "\ufeff"), "\r\n")
	}
	if e.Password == "" {
		e.User, e.Password, _ = strings.Cut(e.User, ":")
	}
	return nil
}
