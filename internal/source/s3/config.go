package s3

import (
	"cmp"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
	"gopkg.in/ini.v1"
)

// Scheme starts the name of an S3 source.
const Scheme = "s3://"

// connections is how many stay open, enough for a full window of read-ahead.
const connections = 64

// Options say how to reach a bucket. The AWS variables and profile fill in the rest.
type Options struct {
	Endpoint, Region string
	Anonymous        bool
	// InstanceRole asks the machine's metadata service for credentials.
	InstanceRole bool
}

// No error in this file repeats what it was given, which may hold a secret.

func parseName(name string) (bucket, prefix string, _ error) {
	bucket, prefix, _ = strings.Cut(strings.TrimPrefix(name, Scheme), "/")
	if s3utils.CheckValidBucketName(bucket) != nil || strings.ContainsAny(bucket, "@:") {
		return "", "", errors.New("the S3 source names no bucket; write it as s3://bucket/prefix, with credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	if prefix = strings.Trim(prefix, "/"); prefix != "" {
		prefix += "/"
	}
	return bucket, prefix, nil
}

// fromProfile returns a setting of the AWS profile, or "".
func fromProfile(key string) string {
	home, _ := os.UserHomeDir()
	file, err := ini.LoadSources(ini.LoadOptions{AllowNestedValues: true}, cmp.Or(os.Getenv("AWS_CONFIG_FILE"), filepath.Join(home, ".aws", "config")))
	if err != nil {
		return ""
	}
	profile := cmp.Or(os.Getenv("AWS_PROFILE"), "default")
	return cmp.Or(file.Section("profile "+profile).Key(key).String(), file.Section(profile).Key(key).String())
}

func (o Options) endpoint() (*url.URL, error) {
	text := cmp.Or(o.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), fromProfile("endpoint_url"), "s3.amazonaws.com")
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return nil, errors.New("the S3 endpoint is no address; write it as https://host:port, with no user or path")
	}
	return u, nil
}

func (o Options) credentials() (*credentials.Credentials, error) {
	if o.Anonymous {
		return credentials.NewStatic("", "", "", credentials.SignatureAnonymous), nil
	}
	providers := []credentials.Provider{&credentials.EnvAWS{}, &credentials.FileAWSCredentials{}}
	for _, variable := range []string{"AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI"} {
		o.InstanceRole = o.InstanceRole || os.Getenv(variable) != ""
	}
	if o.InstanceRole {
		providers = append(providers, &credentials.IAM{})
	}
	creds := credentials.NewChainCredentials(providers)
	if found, err := creds.GetWithContext(nil); err != nil || found.AccessKeyID == "" {
		return nil, errors.New("no S3 credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE, or give --instance-role or --anonymous")
	}
	return creds, nil
}

func (o Options) client() (*minio.Core, error) {
	endpoint, err := o.endpoint()
	if err != nil {
		return nil, err
	}
	opts := minio.Options{
		Secure: endpoint.Scheme == "https",
		Region: cmp.Or(o.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"), fromProfile("region")),
	}
	if opts.Creds, err = o.credentials(); err != nil {
		return nil, err
	}
	transport, err := minio.DefaultTransport(opts.Secure)
	if err != nil {
		return nil, err
	}
	transport.MaxIdleConnsPerHost, opts.Transport = connections, transport
	return minio.NewCore(endpoint.Host, &opts)
}
