package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/ratelimit"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/feature/ec2/imds"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/logging"
)

// Scheme starts the name of an S3 source.
const Scheme = "s3://"

const (
	// connections is how many stay open, enough for a full window of read-ahead.
	connections = 64
	// tries is how often a request is made, unless the AWS settings say otherwise.
	tries = 10
)

// Options say how to reach a bucket. The AWS variables and profile fill in the rest.
type Options struct {
	Endpoint, Region, Profile string
	Anonymous, RequesterPays  bool
	// InstanceRole lets the machine's metadata service be asked for credentials.
	InstanceRole bool
	// Unattended has Connect tell an outage from a refusal, and at the first try.
	Unattended bool
}

// No error in this file repeats an address that it was given, which may hold a secret.

var bucketPattern = regexp.MustCompile(`^[\w][\w.-]{0,254}$`)

func parseName(name string) (bucket, prefix string, _ error) {
	bucket, prefix, _ = strings.Cut(strings.TrimPrefix(name, Scheme), "/")
	if !bucketPattern.MatchString(bucket) {
		return "", "", errors.New("the S3 source names no bucket; write it as s3://bucket/prefix, with credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	if prefix = strings.Trim(prefix, "/"); prefix != "" {
		prefix += "/"
	}
	return bucket, prefix, nil
}

func parseEndpoint(text string) (*url.URL, error) {
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || u.RawQuery != "" {
		return nil, errors.New("the S3 endpoint is no address; write it as https://host:port, with no user")
	}
	u.Path = strings.TrimSuffix(u.Path, "/")
	return u, nil
}

func (o Options) load(ctx context.Context) (aws.Config, error) {
	options := []func(*config.LoadOptions) error{
		config.WithRegion(o.Region), config.WithDefaultRegion("us-east-1"), config.WithSharedConfigProfile(o.Profile),
		config.WithDefaultsMode(aws.DefaultsModeLegacy), // "auto" would ask the metadata service
		config.WithLogger(logging.Nop{}),
		config.WithResponseChecksumValidation(aws.ResponseChecksumValidationWhenRequired), // a range has none
		config.WithCredentialsCacheOptions(func(c *aws.CredentialsCacheOptions) { c.ExpiryWindow = time.Minute }),
		config.WithHTTPClient(awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) {
			t.MaxIdleConns, t.MaxIdleConnsPerHost, t.ResponseHeaderTimeout = 2*connections, connections, time.Minute
		})),
	}
	if !o.InstanceRole {
		options = append(options, config.WithEC2IMDSClientEnableState(imds.ClientDisabled))
	}
	if o.Anonymous {
		options = append(options, config.WithCredentialsProvider(aws.AnonymousCredentials{}))
	}
	cfg, err := config.LoadDefaultConfig(ctx, options...)
	if err != nil {
		return cfg, fmt.Errorf("the AWS settings: %w", err)
	} else if o.Anonymous {
		return cfg, nil
	}
	cfg.Credentials = explained{cfg.Credentials, o}
	return cfg, nil
}

// client returns the client, and where it goes, for telling one store from another.
func (o Options) client(ctx context.Context) (_ *s3.Client, place string, _ error) {
	cfg, err := o.load(ctx)
	if err != nil {
		return nil, "", err
	}
	settings := s3Settings(o.Profile)
	place = "s3.amazonaws.com"
	client := s3.NewFromConfig(cfg, func(c *s3.Options) {
		c.HTTPClient, c.Retryer, c.RetryMaxAttempts = plainHeaders{c.HTTPClient}, retryer(cmp.Or(cfg.RetryMaxAttempts, tries)), 0
		c.UseAccelerate = settings["use_accelerate_endpoint"] == "true"
		c.UsePathStyle = settings["addressing_style"] == "path"
		if text := cmp.Or(o.Endpoint, aws.ToString(c.BaseEndpoint)); text != "" {
			var u *url.URL
			if u, err = parseEndpoint(text); err == nil {
				c.BaseEndpoint, place = new(u.String()), u.Host+u.Path
				c.UsePathStyle = c.UsePathStyle || settings["addressing_style"] != "virtual" && !strings.HasSuffix(u.Hostname(), ".amazonaws.com")
			}
		} else if settings["use_dualstack_endpoint"] == "true" {
			c.EndpointOptions.UseDualStackEndpoint = aws.DualStackEndpointStateEnabled
		}
	})
	return client, place, err
}

func retryer(tries int) *retry.Standard {
	return retry.NewStandard(func(o *retry.StandardOptions) {
		o.MaxAttempts, o.RateLimiter = tries, ratelimit.None
		o.Retryables = append(o.Retryables, retry.RetryableHTTPStatusCode{Codes: map[int]struct{}{http.StatusTooManyRequests: {}}})
		o.Backoff = retry.BackoffDelayerFunc(func(attempt int, _ error) (time.Duration, error) {
			pause := min(50*time.Millisecond<<min(attempt, 10), 2*time.Second)
			return pause/2 + rand.N(pause/2), nil
		})
	})
}

// plainHeaders drops the headers that the SDK would parse and we do not need. An object's
// owner can set some of those, and one that is malformed would fail the request.
type plainHeaders struct{ s3.HTTPClient }

func (p plainHeaders) Do(request *http.Request) (*http.Response, error) {
	response, err := p.HTTPClient.Do(request)
	if err != nil || response.StatusCode >= http.StatusMultipleChoices {
		return response, err
	}
	maps.DeleteFunc(response.Header, func(name string, _ []string) bool {
		return !slices.Contains([]string{"Content-Length", "Content-Range", "Date", "Etag", "Last-Modified", "X-Amz-Bucket-Region"}, name)
	})
	if _, err := http.ParseTime(response.Header.Get("Last-Modified")); err != nil {
		response.Header.Del("Last-Modified")
	}
	return response, nil
}

// s3Settings returns the profile's nested "s3" settings, which the CLI reads and the SDK does not.
func s3Settings(profile string) map[string]string {
	profile = cmp.Or(profile, os.Getenv("AWS_PROFILE"), os.Getenv("AWS_DEFAULT_PROFILE"), "default")
	text, _ := os.ReadFile(cmp.Or(os.Getenv("AWS_CONFIG_FILE"), config.DefaultSharedConfigFilename())) // it need not exist
	settings, ours, depth := map[string]string{}, false, -1
	for line := range strings.Lines(strings.TrimPrefix(string(text), "\ufeff")) {
		trimmed := strings.TrimSpace(line)
		indent := len(line) - len(strings.TrimLeft(line, " \t"))
		key, value, _ := strings.Cut(trimmed, "=")
		switch key = strings.ToLower(strings.TrimSpace(key)); {
		case trimmed == "" || trimmed[0] == '#' || trimmed[0] == ';':
		case trimmed[0] == '[':
			name, _, _ := strings.Cut(trimmed[1:], "]")
			name, prefixed := strings.CutPrefix(strings.TrimSpace(name), "profile ")
			ours, depth = strings.Trim(name, ` "'`) == profile && (prefixed || profile == "default"), -1
		case depth >= 0 && indent > depth:
			settings[key] = strings.ToLower(strings.TrimSpace(value))
		case ours && key == "s3":
			depth = indent
		default:
			depth = -1
		}
	}
	return settings
}
