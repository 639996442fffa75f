package source

import (
	"context"
	"slices"
)

// A Caller is the process that an operation is for.
type Caller struct {
	Umask uint32
	// Credentials says whom to act as, or is nil for this process. A source whose
	// Rights are OneLogin ignores it.
	Credentials *Credentials
}

// Credentials are all that the kernel judges a process's file rights by.
type Credentials struct {
	UID, GID     int
	Groups       []int
	Capabilities uint64 // the effective set
}

// Equal reports whether c and other, which may be nil, have the same rights.
func (c *Credentials) Equal(other *Credentials) bool {
	if c == nil || other == nil {
		return c == other
	}
	return c.UID == other.UID && c.GID == other.GID && c.Capabilities == other.Capabilities && slices.Equal(c.Groups, other.Groups)
}

type callerKey struct{}

// WithCaller returns a context that carries caller.
func WithCaller(ctx context.Context, caller Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, caller)
}

// CallerOf returns the Caller of ctx, or the zero one.
func CallerOf(ctx context.Context) Caller {
	caller, _ := ctx.Value(callerKey{}).(Caller)
	return caller
}

// As returns a context in which sources act with creds, which may be nil.
func As(ctx context.Context, creds *Credentials) context.Context {
	caller := CallerOf(ctx)
	if caller.Credentials == creds {
		return ctx
	}
	caller.Credentials = creds
	return WithCaller(ctx, caller)
}
