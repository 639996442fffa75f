package cluster

import (
	"encoding/json"
	"strings"
	"sync"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// A Message is from one member to another. Its JSON is in etcd, so a release must take that of any other.
type Message struct {
	// Recall and RecallUnder name the folders whose delegations are to end. A message with any is urgent.
	Recall      [][]byte `json:"recall,omitempty"`
	RecallUnder [][]byte `json:"recall_under,omitempty"`
	// Evict names the paths whose cached data is to go.
	Evict [][]byte `json:"evict,omitempty"`
	// Withhold names the paths whose cached data no peer is to get, until an Evict of them.
	Withhold [][]byte `json:"withhold,omitempty"`
	// EvictID goes with either, unless etcd has not taken the paths, or the sender is of an older release.
	EvictID EvictID `json:"evict_id,omitzero"`
}

func (m Message) isUrgent() bool { return len(m.Recall)+len(m.RecallUnder) > 0 }

// A mailbox has a session's messages that are under way.
type mailbox struct {
	mu       sync.Mutex               // taken after roster.mu
	handling map[string]chan struct{} // by their keys; each is closed when its message is answered
	sent     map[string]*letter       // by the keys that stand for them
}

// A letter is a message to one member.
type letter struct {
	to, text string
	in, out  string // its keys
	entry    entry  // zero if the member is not on the roll

	done    chan struct{} // closed when it needs no more waiting for, and the next two are set
	gone    bool          // the member has left without an answer
	failure string
}

func (s *Session) inbox(id string) string  { return s.Key("box/" + id + "/in/") }
func (s *Session) outbox(id string) string { return s.Key("box/" + id + "/out/") }

func (b *mailbox) finish(out string, gone bool, failure string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.finishLocked(b.sent[out], gone, failure)
}

func (b *mailbox) finishLocked(l *letter, gone bool, failure string) {
	if l != nil {
		delete(b.sent, l.out)
		l.gone, l.failure = gone, failure
		close(l.done)
	}
}

// left follows a member's leaving the roll.
func (b *mailbox) left(id string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, l := range b.sent {
		if l.to == id {
			b.finishLocked(l, true, "")
		}
	}
}

func (s *Session) watchBox() {
	s.watch(s.Key("box/"+s.ID+"/"), func() (int64, error) {
		response, err := s.m.txn(s.running, nil, clientv3.OpGet(s.inbox(s.ID), clientv3.WithPrefix()))
		if err != nil {
			return 0, err
		}
		for _, kv := range response.Responses[0].GetResponseRange().Kvs {
			s.receive(string(kv.Key), kv.Value)
		}
		return response.Header.Revision, nil
	}, func(event *clientv3.Event) {
		switch key, put := string(event.Kv.Key), event.Type == clientv3.EventTypePut; {
		case put && strings.HasPrefix(key, s.inbox(s.ID)):
			s.receive(key, event.Kv.Value)
		case !put || len(event.Kv.Value) > 0:
			s.box.finish(key, false, string(event.Kv.Value))
		}
	})
}

// receive has a message carried out and answered, unless that is under way. For an urgent one it returns
// a channel that is closed at the answer, or at the end of the session.
func (s *Session) receive(key string, value []byte) <-chan struct{} {
	var message Message
	if json.Unmarshal(value, &message) != nil {
		message = Message{RecallUnder: [][]byte{{}}}
	}
	b := &s.box
	b.mu.Lock()
	defer b.mu.Unlock()
	answered := b.handling[key]
	if answered == nil {
		if answered = make(chan struct{}); b.handling == nil {
			b.handling = map[string]chan struct{}{}
		}
		b.handling[key] = answered
		go func() {
			defer close(answered)
			s.answer(key, s.m.handler.Receive(s.running, message))
			b.mu.Lock()
			defer b.mu.Unlock()
			delete(b.handling, key)
		}()
	}
	if !message.isUrgent() {
		return nil
	}
	return answered
}

// answer deletes a message, and what stands for it with its sender. A failure goes there instead.
func (s *Session) answer(key string, failure error) {
	from, number, _ := strings.Cut(strings.TrimPrefix(key, s.inbox(s.ID)), "/")
	out := s.outbox(from) + s.ID + "/" + number
	result := clientv3.OpDelete(out)
	if failure != nil {
		result = clientv3.OpTxn([]clientv3.Cmp{exists(out)}, []clientv3.Op{clientv3.OpPut(out, failure.Error(), clientv3.WithIgnoreLease())}, nil)
	}
	_, _ = s.Do(s.running, clientv3.OpDelete(key), result) // it fails only once the session has ended
}
