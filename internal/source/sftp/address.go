package sftp

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// An Address is a folder on a server. Empty fields are left to ssh.
type Address struct {
	User, Host, Port string
	Path             string // relative to the user's home, unless it starts with a slash
}

var (
	scpForm = regexp.MustCompile(`(?s)^(?:([^/]*)@)?(\[[^/\]]+\]|[^/:@]+):(.*)$`)
	urlForm = regexp.MustCompile(`(?s)^sftp://(?:([^/]*)@)?(\[[^/\]]+\]|[^/:@]*)(?::([^/]*))?(/[^?#]*)?$`)
	// A host cannot start with a dash, or hold what a ProxyCommand's shell would act on.
	hostPattern = regexp.MustCompile(`^[\pL\d_:][\pL\d_.:%+=,^-]*$`)
)

// IsAddress reports whether text is meant as an SFTP source.
func IsAddress(text string) bool {
	return strings.HasPrefix(text, "sftp://") || scpForm.MatchString(text) && !strings.Contains(text, "://")
}

// ParseAddress reads sftp://[user@]host[:port]/path or [user@]host:path. Its
// errors repeat nothing that may be a password.
func ParseAddress(text string) (a Address, _ error) {
	isURL, parts := strings.HasPrefix(text, "sftp://"), scpForm.FindStringSubmatch(text)
	if isURL {
		parts = urlForm.FindStringSubmatch(text)
	}
	var userErr, pathErr error
	switch {
	case parts == nil:
	case strings.Contains(parts[1], ":"):
		return a, errors.New("the SFTP source holds a password, which others could see; use a key or ssh-agent")
	case isURL:
		a.Host, a.Port = strings.Replace(strings.Trim(parts[2], "[]"), "%25", "%", 1), parts[3]
		a.User, userErr = url.PathUnescape(parts[1])
		if a.Path, pathErr = url.PathUnescape(parts[4]); a.Path == "/~" || strings.HasPrefix(a.Path, "/~/") {
			a.Path = a.Path[1:]
		}
	default:
		a = Address{User: parts[1], Host: strings.Trim(parts[2], "[]"), Path: parts[3]}
	}
	if a.Path == "~" || strings.HasPrefix(a.Path, "~/") {
		a.Path = "." + a.Path[1:]
	}
	switch port, err := strconv.ParseUint(a.Port, 10, 16); {
	case parts == nil || userErr != nil || pathErr != nil:
		return Address{}, errors.New("the SFTP source is no URL; write it as sftp://user@host:22/path, with %3F for ?, %23 for # and %25 for %")
	case !hostPattern.MatchString(a.Host) || strings.HasPrefix(a.User, "-") || strings.ContainsFunc(a.User, unicode.IsControl):
		return Address{}, fmt.Errorf("%q is no host or user name; write the source as user@host:path", a.login())
	case a.Port != "" && (err != nil || port == 0):
		return Address{}, errors.New("the SFTP source has no number for its port")
	}
	return a, nil
}

func (a Address) login() string {
	login := a.Host
	if strings.Contains(login, ":") {
		login = "[" + login + "]"
	}
	if a.User != "" {
		login = a.User + "@" + login
	}
	if a.Port != "" {
		login += ":" + a.Port
	}
	return login
}

// args returns what tells ssh whom to log in as, and where.
func (a Address) args() (args []string) {
	if a.User != "" {
		args = append(args, "-l", a.User)
	}
	if a.Port != "" {
		args = append(args, "-p", a.Port)
	}
	return append(args, "--", a.Host)
}
