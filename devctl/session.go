package devctl

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/layout"
	"github.com/cachefilesd-go/cachefilesd-go/internal/store/usage"
)

// Settings are what the commands before bind have set.
type Settings struct {
	Dir, Tag, SecCtx string
	Limits           cache.Limits
	Debug            uint64
}

// DefaultSettings returns the settings of a device that has just been opened.
func DefaultSettings() Settings {
	marks := cache.Watermarks(usage.DefaultLimits().Blocks)
	return Settings{Limits: cache.Limits{Blocks: marks, Files: marks}}
}

// Apply carries out a command that changes a setting. As in the kernel, a limit
// is checked against its neighbours as they are at that moment.
func (s *Settings) Apply(c Command) error {
	switch c.Verb {
	case Dir:
		return setOnce(&s.Dir, c, unix.EEXIST)
	case Tag:
		return setOnce(&s.Tag, c, unix.EEXIST)
	case SecCtx:
		return setOnce(&s.SecCtx, c, unix.EINVAL)
	case Debug:
		s.Debug = c.Value
		return nil
	default:
	}
	next := s.Limits
	mark := markOf(&next, c.Verb)
	if mark == nil {
		return refuse(unix.EINVAL, "%s is no setting", c.Verb)
	}
	*mark = int(min(c.Value, 100))
	if err := next.Validate(); err != nil {
		return refuse(unix.EINVAL, "%v", err)
	}
	s.Limits = next
	return nil
}

func setOnce(setting *string, c Command, again unix.Errno) error {
	if *setting != "" {
		return refuse(again, "%s is set already", c.Verb)
	}
	*setting = c.Arg
	return nil
}

func markOf(limits *cache.Limits, verb Verb) *int {
	return map[Verb]*int{
		BRun: &limits.Blocks.Run, BCull: &limits.Blocks.Cull, BStop: &limits.Blocks.Stop,
		FRun: &limits.Files.Run, FCull: &limits.Files.Cull, FStop: &limits.Files.Stop,
	}[verb]
}

// A Backend is the cache behind a [Session]. Its errors should wrap an errno.
// cwd is the working directory of the process that wrote the command.
type Backend interface {
	Bind(cwd string, settings Settings) error
	// Cull removes the object called name in cwd, or gives EBUSY if it is in use.
	Cull(cwd, name string) error
	// InUse gives EBUSY if the object is in use.
	InUse(cwd, name string) error
	State() (State, error)
}

// A Session is one open of the device. It is not safe for concurrent use.
type Session struct {
	backend  Backend
	settings Settings
	bound    bool
}

// NewSession returns a session that is not bound.
func NewSession(backend Backend) *Session {
	return &Session{backend: backend, settings: DefaultSettings()}
}

// Write carries out one write by a process whose working directory is cwd. As
// in the kernel, a limit that is set after bind is accepted and has no effect.
func (s *Session) Write(cwd, text string) error {
	c, err := Parse(text)
	switch {
	case err != nil:
		return err
	case c.Verb == Bind:
		return s.bind(cwd)
	case c.Verb != Cull && c.Verb != InUse:
		return s.settings.Apply(c)
	case strings.Contains(c.Arg, "/"):
		return refuse(unix.EINVAL, "%s takes a name in the working directory", c.Verb)
	case !s.bound:
		return refuse(unix.EIO, "no cache is bound")
	case c.Arg == "" || c.Arg == "." || c.Arg == "..":
		return refuse(unix.EIO, "%q is no object", c.Arg)
	case c.Verb == Cull:
		return s.backend.Cull(cwd, c.Arg)
	}
	return s.backend.InUse(cwd, c.Arg)
}

func (s *Session) bind(cwd string) error {
	switch {
	case s.settings.Dir == "":
		return refuse(unix.EINVAL, "bind needs a dir")
	case s.bound:
		return refuse(unix.EBUSY, "a cache is bound already")
	case s.settings.Tag == "":
		s.settings.Tag = layout.DefaultTag
	}
	err := s.backend.Bind(cwd, s.settings)
	s.bound = err == nil
	return err
}

// Read answers a read into a buffer of size bytes. Before bind, it gives nothing.
func (s *Session) Read(size int) (string, error) {
	if !s.bound {
		return "", nil
	}
	state, err := s.backend.State()
	if err != nil {
		return "", err
	}
	line := state.String()
	if len(line) > size {
		return "", refuse(unix.EMSGSIZE, "the state has %d bytes", len(line))
	}
	return line, nil
}
