package s3

import (
	"flag"
	"os"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/cachefilesd-go/cachefilesd-go/internal/source"
)

func TestEachStepHasANameOfItsOwn(t *testing.T) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		t.Fatal(err)
	}
	parts := rapid.SampledFrom([]string{"", ".", "a", "%", "%25", "%2F", "%00", "\x00", "\xff", escape, ellipsis, strings.Repeat("%", 90)})
	rapid.Check(t, func(t *rapid.T) {
		step := strings.Join(rapid.SliceOfN(parts, 0, 5).Draw(t, "parts"), "") + rapid.SampledFrom([]string{"", "/"}).Draw(t, "end")
		name := nameOf(step)
		if back, whole, _ := stepOf(name); !source.ValidName(name) || whole && back != step || !strings.HasPrefix(step, back) {
			t.Fatalf("%q is shown as %q, which is read as %q", step, name, back)
		}
	})
}

func TestAddressingStyle(t *testing.T) {
	config := t.TempDir() + "/config"
	for name, value := range map[string]string{"AWS_CONFIG_FILE": config, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull, "AWS_PROFILE": "", "AWS_ENDPOINT_URL": ""} {
		t.Setenv(name, value)
	}
	text := "[default]\r\ns3 =\r\n\taddressing_style = path\r\n[profile a]\n# note\ns3 =\n  max_queue_size = 9\n  addressing_style=virtual\n[profile b]\nec2 =\n  addressing_style = path\n"
	if err := os.WriteFile(config, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	for opts, want := range map[Options]bool{
		{}: true, {Profile: "b"}: false, {Profile: "b", Endpoint: "store.example"}: true, {Profile: "a", Endpoint: "store.example"}: false,
	} {
		opts.Anonymous = true
		if client, _, err := opts.client(t.Context()); err != nil || client.Options().UsePathStyle != want {
			t.Errorf("%+v: want path style %v: %v", opts, want, err)
		}
	}
}
