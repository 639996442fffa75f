package peer

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"
)

// Config says how to be a peer.
type Config struct {
	// Addr is the HOST:PORT to listen on, and to be reached by. With no host, or a wildcard, the others use the machine's name.
	Addr              string
	CACert, Cert, Key string // files
	Cluster           string
	// Stripe is how much of a file has one owner, up to MaxStripe.
	Stripe int64
	// Memory is the limit of the whole process. Serving peers takes up to a quarter of it.
	Memory int64
	Log    *slog.Logger
}

// HasTLS reports whether any of the files is given.
func (c Config) HasTLS() bool { return cmp.Or(c.CACert, c.Cert, c.Key) != "" }

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}

// Check returns what is wrong with the address and the files.
func (c Config) Check() error {
	host, port, err := net.SplitHostPort(c.Addr)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	switch {
	case err != nil:
		return fmt.Errorf("--peer-addr: %q is no HOST:PORT, such as node1:7070, or :7070 for this machine's name", c.Addr)
	case c.HasTLS():
		_, err = c.credentials()
		return err
	case !isLoopback(host):
		return fmt.Errorf("--peer-addr %s would let anyone read the source; give --peer-cacert, --peer-cert and --peer-key, or a loopback address", c.Addr)
	}
	return nil
}

// reloadAfter is how long a certificate is used before its files are read again.
const reloadAfter = 10 * time.Second

// credentials are what a peer shows and trusts, as a client and as a server.
type credentials struct {
	authorities *x509.CertPool
	cert, key   string

	mu     sync.Mutex
	pair   *tls.Certificate
	loaded time.Time
}

func (c Config) credentials() (*credentials, error) {
	if c.CACert == "" || c.Cert == "" || c.Key == "" {
		return nil, errors.New("give all of --peer-cacert, --peer-cert and --peer-key, or none")
	}
	cr := &credentials{authorities: x509.NewCertPool(), loaded: time.Now()}
	if text, err := os.ReadFile(c.CACert); err != nil {
		return nil, fmt.Errorf("--peer-cacert: %w", err)
	} else if !cr.authorities.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("--peer-cacert: %s has no certificate in PEM", c.CACert)
	}
	pair, err := tls.LoadX509KeyPair(c.Cert, c.Key)
	if cr.pair = &pair; err == nil { // a mount in the background leaves its folder
		if cr.cert, err = filepath.Abs(c.Cert); err == nil {
			cr.key, err = filepath.Abs(c.Key)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("--peer-cert %s and --peer-key %s: %w", c.Cert, c.Key, err)
	}
	return cr, nil
}

// current returns the certificate. In the middle of a renewal, that is the last whose files were whole.
func (cr *credentials) current() *tls.Certificate {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	if time.Since(cr.loaded) >= reloadAfter {
		if pair, err := tls.LoadX509KeyPair(cr.cert, cr.key); err == nil {
			cr.pair = &pair
		}
		cr.loaded = time.Now()
	}
	return cr.pair
}

// tlsConfig serves both ends.
func (cr *credentials) tlsConfig() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, RootCAs: cr.authorities, ClientCAs: cr.authorities, ClientAuth: tls.RequireAndVerifyClientCert,
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return cr.current(), nil },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return cr.current(), nil },
		// Ranges are large, and the network is near.
		DynamicRecordSizingDisabled: true,
	}
}

// check returns why peers that trust what we do would refuse our certificate.
func (cr *credentials) check(host string) error {
	pair, chain := cr.current(), x509.NewCertPool()
	for _, raw := range pair.Certificate[1:] {
		if link, err := x509.ParseCertificate(raw); err == nil {
			chain.AddCert(link)
		}
	}
	for _, usage := range []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth} {
		if _, err := pair.Leaf.Verify(x509.VerifyOptions{DNSName: host, Roots: cr.authorities, Intermediates: chain, KeyUsages: []x509.ExtKeyUsage{usage}}); err != nil {
			return err
		}
	}
	return nil
}
