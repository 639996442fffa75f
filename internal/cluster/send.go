package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/cachefilesd-go/cachefilesd-go/internal/inner"
	"github.com/cachefilesd-go/cachefilesd-go/internal/tasks"
)

// post sends each member its message. The caller must forget the letters.
func (s *Session) post(ctx context.Context, messages map[string]Message) (letters []*letter, _ error) {
	b, number := &s.box, fmt.Sprint(s.serial.Add(1))
	largest := 1
	b.mu.Lock()
	for to, message := range messages {
		text, err := json.Marshal(message)
		inner.Must(err)
		largest = max(largest, len(text))
		l := &letter{to: to, text: string(text), in: s.inbox(to) + s.ID + "/" + number, out: s.outbox(s.ID) + to + "/" + number, done: make(chan struct{})}
		if letters = append(letters, l); b.sent == nil {
			b.sent = map[string]*letter{}
		}
		b.sent[l.out] = l
	}
	b.mu.Unlock()
	for some := range slices.Chunk(letters, max(min(MaxOps/3, maxBytes/largest), 1)) {
		var ops []clientv3.Op
		for _, l := range some {
			ops = append(ops, clientv3.OpGet(s.Key(rollPrefix+l.to)), s.Put(l.in, l.text), s.Put(l.out, ""))
		}
		response, err := s.Do(ctx, ops...)
		if err != nil {
			return letters, err
		}
		for i, l := range some {
			if kvs := response.Responses[3*i].GetResponseRange().Kvs; len(kvs) > 0 {
				l.entry = parseEntry(kvs[0].Value)
			} else {
				b.finish(l.out, true, "")
			}
		}
	}
	return letters, nil
}

// forget deletes, in the background, the letters that have had no answer.
func (s *Session) forget(letters []*letter) {
	var ops []clientv3.Op
	for _, l := range letters {
		if s.box.finish(l.out, true, ""); l.gone || l.failure != "" {
			ops = append(ops, clientv3.OpDelete(l.in), clientv3.OpDelete(l.out))
		}
	}
	go func() {
		for some := range slices.Chunk(ops, MaxOps) {
			_, _ = s.Do(s.running, some...) // or they go with the session
		}
	}()
}

// await waits for the answer to l, or for its member to leave, until limit has passed.
func (s *Session) await(ctx context.Context, l *letter, limit time.Duration) (ended bool, _ error) {
	select {
	case <-l.done:
		return true, nil
	case <-time.After(limit):
		return false, nil
	case <-s.running.Done():
		return false, ErrEnded
	case <-ctx.Done():
		return false, fmt.Errorf("no answer from %v: %w", l.entry.Description, ctx.Err())
	}
}

// Insist sends urgent messages, by the IDs of their members. It returns once each has been carried
// out or its member acts on nothing, and names those that it has expelled for that.
func (s *Session) Insist(ctx context.Context, messages map[string]Message) (expelled []Description, _ error) {
	letters, err := s.post(ctx, messages)
	defer s.forget(letters)
	posted := Now()
	for i := 0; i < len(letters) && err == nil; i++ {
		var struck bool
		if struck, err = s.insistOn(ctx, letters[i], posted); struck {
			expelled = append(expelled, letters[i].entry.Description)
		}
	}
	if err != nil {
		return expelled, err
	}
	// Had our keys gone, that would have looked like answers.
	_, err = s.Do(ctx)
	return expelled, err
}

func (s *Session) insistOn(ctx context.Context, l *letter, posted time.Duration) (struck bool, _ error) {
	for due := posted + l.entry.patience(); Now() < due; {
		ended, err := s.await(ctx, l, min(due-Now(), time.Second))
		if !ended && err == nil && Now() < due { // the watch may have missed it
			ended, err = s.look(ctx, l, rollPrefix)
		}
		if ended || err != nil {
			return false, err
		}
	}
	for !tasks.Closed(l.done) {
		struck, err := s.m.strike(ctx, l.to, l.entry.Kept, exists(l.in))
		if struck || err == nil {
			return struck, nil
		} else if tasks.Wait(ctx.Done(), retryPause) {
			return false, fmt.Errorf("etcd: %w", err)
		}
	}
	return false, nil
}

// look ends the wait for l if it has been answered, or if its member has no key under prefix any more.
func (s *Session) look(ctx context.Context, l *letter, prefix string) (ended bool, _ error) {
	response, err := s.Do(ctx, clientv3.OpGet(l.out), clientv3.OpGet(s.Key(prefix+l.to), clientv3.WithCountOnly()))
	if err != nil {
		return false, err
	}
	switch kvs := response.Responses[0].GetResponseRange().Kvs; {
	case len(kvs) == 0:
		s.box.finish(l.out, false, "")
	case len(kvs[0].Value) > 0:
		s.box.finish(l.out, false, string(kvs[0].Value))
	case response.Responses[1].GetResponseRange().Count == 0:
		s.box.finish(l.out, true, "")
	}
	return tasks.Closed(l.done), nil
}

// Tell sends a message that is not urgent to all the other members, and waits for as long as each is live.
// It fails if one does, or if a trusting one has gone without an answer.
func (s *Session) Tell(ctx context.Context, message Message) error {
	response, err := s.Do(ctx, clientv3.OpGet(s.Key(rollPrefix), clientv3.WithPrefix(), clientv3.WithKeysOnly()))
	if err != nil {
		return err
	}
	messages := map[string]Message{}
	for _, kv := range response.Responses[0].GetResponseRange().Kvs {
		if id := strings.TrimPrefix(string(kv.Key), s.Key(rollPrefix)); id != s.ID {
			messages[id] = message
		}
	}
	letters, err := s.post(ctx, messages)
	defer s.forget(letters)
	var failures []error
	for i := 0; i < len(letters) && err == nil; i++ {
		l, ended := letters[i], false
		for err == nil && !ended {
			if ended, err = s.await(ctx, l, retryPause); !ended && err == nil {
				ended, err = s.look(ctx, l, livePrefix)
			}
		}
		switch {
		case !ended:
		case l.failure != "":
			failures = append(failures, fmt.Errorf("%v: %s", l.entry.Description, l.failure))
		case l.gone && l.entry.Trusting:
			failures = append(failures, fmt.Errorf("%v does not answer, and may serve what it has until it is back", l.entry.Description))
		}
	}
	if err == nil {
		_, err = s.Do(ctx)
	}
	return errors.Join(append(failures, err)...)
}
