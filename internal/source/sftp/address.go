package sftp

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// An Address is a folder on a server. Empty fields are left to ssh.
type Address struct {
	User, Host, Port string
	Path             string // relative to the user's home, unless it starts with a slash
}

var (
	scpForm = regexp.MustCompile(`(?s)^(?:([^/]*)@)?(\[[^/\]]+\]|[^/:@]+):(.*)$`)
	// Neither can start with a dash, or hold what a ProxyCommand's shell would act on.
	hostPattern = regexp.MustCompile(`^[\w:][\w.:%-]*$`)
	userPattern = regexp.MustCompile(`^(\w[\w.@+-]*)?$`)
)

// IsAddress reports whether text is meant as an SFTP source.
func IsAddress(text string) bool {
	return strings.HasPrefix(text, "sftp://") || scpForm.MatchString(text) && !strings.Contains(text, "://")
}

// ParseAddress reads sftp://[user@]host[:port]/path or [user@]host:path. Its
// errors repeat nothing that may be a password.
func ParseAddress(text string) (a Address, _ error) {
	if strings.HasPrefix(text, "sftp://") {
		u, err := url.Parse(text)
		if err != nil || u.RawQuery != "" || u.Fragment != "" {
			return a, errors.New("the SFTP source is no URL; write it as sftp://user@host:22/path, with %3F for ? and %23 for #")
		}
		a = Address{User: u.User.String(), Host: u.Hostname(), Port: u.Port(), Path: u.Path}
		a.User, _ = url.PathUnescape(a.User) // String has just escaped it
		if a.Path == "/~" || strings.HasPrefix(a.Path, "/~/") {
			a.Path = a.Path[1:]
		}
	} else if parts := scpForm.FindStringSubmatch(text); parts != nil {
		a = Address{User: parts[1], Host: strings.Trim(parts[2], "[]"), Path: parts[3]}
	}
	if a.Path == "~" || strings.HasPrefix(a.Path, "~/") {
		a.Path = "." + a.Path[1:]
	}
	switch port, err := strconv.ParseUint(a.Port, 10, 16); {
	case strings.Contains(a.User, ":"):
		return Address{}, errors.New("the SFTP source holds a password, which others could see; use a key or ssh-agent")
	case !hostPattern.MatchString(a.Host) || !userPattern.MatchString(a.User):
		return Address{}, fmt.Errorf("%q is no host or user name; write the source as user@host:path", a.login())
	case a.Port != "" && (err != nil || port == 0):
		return Address{}, fmt.Errorf("%q is no port", a.Port)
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

// args returns what to give ssh.
func (a Address) args() []string {
	args := []string{"-x", "-a", "-T", "-oClearAllForwardings=yes", "-oRemoteCommand=none", "-oServerAliveInterval=15", "-oConnectTimeout=30"}
	if a.User != "" {
		args = append(args, "-l", a.User)
	}
	if a.Port != "" {
		args = append(args, "-p", a.Port)
	}
	return append(args, "-s", "--", a.Host, "sftp")
}
