package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"regexp"
	"strings"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
)

// The default of Config.Lease, and its bounds.
const (
	DefaultLease         = 10 * time.Second
	leastLease, maxLease = time.Second, 5 * time.Minute
)

// Config says which cluster to join.
type Config struct {
	Name  string
	Etcd  Etcd
	Lease time.Duration
	Self  Description
	Log   *slog.Logger
}

// Etcd says how to reach etcd, as etcdctl's flags do.
type Etcd struct {
	Endpoints         []string
	CACert, Cert, Key string // files
	User, Password    string
}

// A Description is what the other members know of one. Its JSON is in etcd, and part of "status --json".
type Description struct {
	Host       string `json:"host"`
	Mountpoint string `json:"mountpoint"`
	// Trusting says that it does not ask the source at each open, even without a delegation.
	Trusting bool `json:"trusting"`
	// PeerURL is where it serves its cache to the others, or "".
	PeerURL string `json:"peer_url"`
}

func (d Description) String() string { return d.Host + ":" + d.Mountpoint }

var namePattern = regexp.MustCompile(`^[\w][\w.-]{0,99}$`)

// Check returns what is wrong with c. No error repeats an address, which may hold a secret.
func (c Config) Check() error {
	if !namePattern.MatchString(c.Name) {
		return errors.New("--cluster: give a name of up to 100 letters, digits, dots, dashes and underscores")
	} else if c.Lease < leastLease || c.Lease > maxLease {
		return fmt.Errorf("--lease: give from %v to %v", leastLease, maxLease)
	}
	_, err := c.Etcd.clientConfig()
	return err
}

func (e Etcd) clientConfig() (clientv3.Config, error) {
	cfg := clientv3.Config{
		Username: e.User, Password: e.Password, Logger: zap.NewNop(),
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 5 * time.Second, MaxUnaryRetries: 1,
		DialOptions: []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 2 * time.Second}, MinConnectTimeout: 5 * time.Second,
		})},
	}
	hasFiles, schemes := cmp.Or(e.CACert, e.Cert, e.Key) != "", map[string]bool{}
	for _, endpoint := range e.Endpoints {
		switch endpoint = strings.TrimSpace(endpoint); {
		case strings.Contains(endpoint, "://"):
		case hasFiles:
			endpoint = "https://" + endpoint
		default:
			endpoint = "http://" + endpoint
		}
		u, err := url.Parse(endpoint)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Port() == "" || u.User != nil || u.RawQuery != "" || len(u.Path) > 1 {
			return cfg, errors.New("--etcd: write each address as https://host:2379 or http://host:2379, with no user")
		}
		cfg.Endpoints, schemes[u.Scheme] = append(cfg.Endpoints, u.Scheme+"://"+u.Host), true
	}
	switch {
	case len(schemes) == 0:
		return cfg, errors.New("--cluster needs --etcd URL[,URL]")
	case schemes["http"] && (hasFiles || schemes["https"]):
		return cfg, errors.New("--etcd: with TLS, each address must be https")
	case (e.Cert == "") != (e.Key == ""):
		return cfg, errors.New("give both --etcd-cert and --etcd-key, or neither")
	case (e.User == "") != (e.Password == ""):
		return cfg, errors.New("give both an etcd user and a password, or neither; ETCDCTL_PASSWORD and --etcd-password-file keep it from other users")
	case schemes["http"]:
		return cfg, nil
	}
	var err error
	if cfg.TLS, err = (transport.TLSInfo{TrustedCAFile: e.CACert, CertFile: e.Cert, KeyFile: e.Key, Logger: zap.NewNop()}).ClientConfig(); err != nil {
		return cfg, fmt.Errorf("the certificates for etcd: %w", err)
	}
	return cfg, nil
}
