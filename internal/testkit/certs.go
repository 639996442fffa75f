package testkit

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"testing"
	"time"
)

// A CA issues certificates for one test.
type CA struct {
	File string

	t    testing.TB
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// NewCA returns one that no other trusts.
func NewCA(t testing.TB) *CA {
	t.Helper()
	ca := &CA{t: t}
	ca.File, _, ca.cert, ca.key = ca.sign(&x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
	return ca
}

// Issue returns the files of a certificate for a client and a server, at 127.0.0.1 and at hosts.
func (ca *CA) Issue(hosts ...string) (cert, key string) {
	ca.t.Helper()
	cert, key, _, _ = ca.sign(&x509.Certificate{
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, DNSNames: hosts, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	})
	return cert, key
}

// PeerFlags returns the flags that make a member a peer, on a port and with a certificate of its own.
func (ca *CA) PeerFlags() []string {
	ca.t.Helper()
	cert, key := ca.Issue()
	return []string{"--peer-addr", FreeAddr(ca.t), "--peer-cacert", ca.File, "--peer-cert", cert, "--peer-key", key}
}

func (ca *CA) sign(template *x509.Certificate) (certFile, keyFile string, _ *x509.Certificate, _ *ecdsa.PrivateKey) {
	t, dir := ca.t, Scratch(ca.t)
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Check(t, err)
	template.Subject, template.NotBefore, template.NotAfter = pkix.Name{CommonName: rand.Text()}, time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	parent, signer := ca.cert, ca.key
	if parent == nil {
		parent, signer = template, key
	}
	raw, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	Check(t, err)
	cert, err := x509.ParseCertificate(raw)
	Check(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	Check(t, err)
	WriteFile(t, dir+"/crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: raw}))
	WriteFile(t, dir+"/key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}))
	return dir + "/crt", dir + "/key", cert, key
}
