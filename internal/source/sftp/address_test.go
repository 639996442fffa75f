package sftp

import "testing"

func TestAddresses(t *testing.T) {
	for text, want := range map[string]Address{
		"host:":                         {Host: "host"},
		`CORP\first last$@gw+host:~/d`:  {User: `CORP\first last$`, Host: "gw+host", Path: "./d"},
		"me@corp.example@[::1]:/a:b":    {User: "me@corp.example", Host: "::1", Path: "/a:b"},
		`sftp://CORP\zoë@host:22/a%3Fb`: {User: `CORP\zoë`, Host: "host", Port: "22", Path: "/a?b"},
		"sftp://a%3Ab%23c@[::1]/~/d":    {User: "a:b#c", Host: "::1", Path: "./d"},
		"sftp://host:0/":                {}, "sftp://host/a?b": {}, "a;b:/": {}, "me:secret@host:/": {}, "sftp://": {},
	} {
		if got, err := ParseAddress(text); got != want || (err != nil) != (want == Address{}) {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
}
