// Package metrics serves a mount's or the daemon's figures to Prometheus.
package metrics

import (
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/cachefilesd-go/cachefilesd-go/cache"
	"github.com/cachefilesd-go/cachefilesd-go/internal/admin"
)

// Sources say where the figures come from. Those that are nil are left out.
type Sources struct {
	Cache   *cache.Cache
	Keeping func() bool
	Culled  func() (objects, bytes int64) // set along with Keeping
	Mount   func() admin.Status
}

// A Server answers on /metrics.
type Server struct {
	server   http.Server
	registry *prometheus.Registry
}

// Listen serves the process's own figures on addr. If that is "", it serves nothing.
func Listen(addr string) (*Server, error) {
	s := &Server{registry: prometheus.NewRegistry()}
	if addr == "" {
		return s, nil
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("--metrics-addr: %w; give a free HOST:PORT, such as 127.0.0.1:9464", err)
	}
	s.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.registry, promhttp.HandlerOpts{}))
	s.server.Handler, s.server.ReadHeaderTimeout = mux, 10*time.Second
	go func() { _ = s.server.Serve(listener) }() // it ends at Close
	return s, nil
}

// Add serves the figures of sources too.
func (s *Server) Add(sources Sources) { s.registry.MustRegister(sources) }

// Close stops serving.
func (s *Server) Close() { _ = s.server.Close() }

// Describe implements prometheus.Collector. What there is depends on the moment.
func (Sources) Describe(chan<- *prometheus.Desc) {}

type emitter chan<- prometheus.Metric

func (e emitter) emit(kind prometheus.ValueType, name, help string, value int64, labels prometheus.Labels) {
	e <- prometheus.MustNewConstMetric(prometheus.NewDesc("cachefilesd_"+name, help, nil, labels), kind, float64(value))
}

func (e emitter) counter(name, help string, value int64) {
	e.emit(prometheus.CounterValue, name+"_total", help, value, nil)
}

func (e emitter) gauge(name, help string, value int64) {
	e.emit(prometheus.GaugeValue, name, help, value, nil)
}

func (e emitter) flag(name, help string, set bool) {
	e.gauge(name, help, map[bool]int64{true: 1}[set])
}

// Collect implements prometheus.Collector.
func (s Sources) Collect(out chan<- prometheus.Metric) {
	e := emitter(out)
	if s.Cache != nil {
		e.flag("cache_up", "Whether the cache is in service.", s.Cache.State() == cache.Active)
		if usage, err := s.Cache.Usage(); err == nil {
			e.gauge("cache_used_bytes", "Space that all processes use in the cache.", usage.Bytes)
			e.gauge("cache_max_size_bytes", "The cap in force, or 0 for none.", usage.Limits.MaxSize)
		}
	}
	if s.Keeping != nil {
		objects, bytes := s.Culled()
		e.flag("keeper", "Whether this process culls the cache.", s.Keeping())
		e.counter("culled_objects", "Objects that this process has culled.", objects)
		e.counter("culled_bytes", "Space that this process has freed by culling.", bytes)
	}
	if s.Mount == nil {
		return
	}
	m := s.Mount()
	e.counter("hit_bytes", "Bytes read from the cache, less those the kernel read by itself.", m.BytesFromCache)
	e.counter("fetched_bytes", "Bytes read from the source.", m.BytesFromSource)
	e.counter("stored_bytes", "Fetched bytes that were written to the cache.", m.BytesStored)
	e.counter("dropped_bytes", "Fetched bytes that were not stored.", m.BytesDropped)
	e.counter("opens", "Opens of regular files.", m.Opens)
	e.counter("passthrough_opens", "Opens that the kernel then read by itself.", m.PassthroughOpens)
	e.flag("passthrough", "Whether passthrough is on.", m.Passthrough)
	if state := m.SourceState; state != nil {
		e.flag("offline", "Whether the source is away, and what is stored is served.", state.State == "offline")
		e.flag("source_refused", "Whether the source has turned the mount away.", state.State == "refused")
		e.counter("outages", "How often the mount has gone offline.", state.Outages)
	}
	if c := m.Cluster; c != nil {
		e.flag("cluster_up", "Whether the member is in touch with etcd.", c.InTouch)
		e.gauge("cluster_members", "Live members of the cluster.", int64(len(c.Members)))
		e.gauge("delegations", "Delegations that this member holds.", int64(c.Held))
		e.counter("delegations_granted", "Delegations that it has been granted.", c.Granted)
		e.counter("delegations_recalled", "Delegations that other members have recalled from it.", c.Recalled)
		e.counter("recalls_sent", "Holders that it has asked to let go.", c.Recalls)
		e.counter("members_expelled", "Holders that did not answer it.", c.Expelled)
		e.counter("writer_failures", "Changes that failed for want of a recall.", c.Failed)
		if p := c.Peers; p != nil {
			e.counter("bytes_from_peers", "Bytes read from the caches of peers.", m.BytesFromPeers)
			e.counter("bytes_to_peers", "Bytes sent to peers.", m.BytesToPeers)
			e.gauge("peers", "Other members that this one shares its cache with.", int64(p.Others))
			e.gauge("peers_avoided", "Peers whose share comes from the source, since they have failed.", int64(len(p.Avoided)))
			e.counter("peer_failures", "Requests that their owner has failed.", p.Failures)
			e.counter("peer_refusals", "Requests whose owner had not got that version.", p.Refusals)
		}
		e <- prometheus.MustNewConstSummary(prometheus.NewDesc("cachefilesd_writer_wait_seconds", "How long changes have waited for recalls.", nil, nil), uint64(c.Waits), c.Waited, nil)
	}
	for reason, count := range m.Misses {
		e.emit(prometheus.CounterValue, "misses_total", "Misses, by reason.", count, prometheus.Labels{"reason": reason})
	}
}
