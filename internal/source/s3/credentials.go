package s3

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
)

// explained is a provider whose errors say what to do, and hold no secret.
type explained struct {
	aws.CredentialsProvider
	options Options
}

// A credentialsError means that there are none to be had.
type credentialsError struct{ text string }

func (e credentialsError) Error() string { return e.text }

// RetryableError tells the SDK not to ask again: the provider has made its own tries.
func (credentialsError) RetryableError() bool { return false }

func (e explained) Retrieve(ctx context.Context) (aws.Credentials, error) {
	var sources []aws.CredentialSource
	if known, ok := e.CredentialsProvider.(aws.CredentialProviderSource); ok {
		sources = known.ProviderSources()
	}
	profile := cmp.Or(e.options.Profile, os.Getenv("AWS_PROFILE"), os.Getenv("AWS_DEFAULT_PROFILE"))
	if slices.Contains(sources, aws.CredentialSourceIMDS) && !e.options.InstanceRole {
		if profile != "" {
			return aws.Credentials{}, credentialsError{fmt.Sprintf("no S3 credentials in the profile %q; give it some, or give --instance-role or --anonymous", profile)}
		}
		return aws.Credentials{}, credentialsError{"no S3 credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE, or give --instance-role or --anonymous"}
	}
	creds, err := e.CredentialsProvider.Retrieve(ctx)
	if err == nil || ctx.Err() != nil {
		return creds, err
	}
	text := strings.TrimPrefix(err.Error(), "failed to refresh cached credentials, ")
	if strings.Contains(text, "parse failed of process output") { // and the output follows
		text = "its credential_process prints no valid JSON"
	} else if slices.ContainsFunc(sources, func(s aws.CredentialSource) bool {
		return s == aws.CredentialSourceSSO || s == aws.CredentialSourceSSOLegacy
	}) {
		text += "; run 'aws sso login'"
	}
	return creds, credentialsError{fmt.Sprintf("no S3 credentials from the profile %q: %s", cmp.Or(profile, "default"), text)}
}
