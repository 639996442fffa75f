# The mount in front of NFS 4, while the files change on the server's own disk.
modprobe -a fuse nfsd nfsv4
ifconfig lo up
mkdir /srv /nfs
mount -t ext4 /dev/vdb /srv
echo 'user:x:1002:1002::/:/bin/sh' >/etc/passwd
echo 'user:x:1002:' >/etc/group

# With these answers in its caches, the server needs no helper programs.
mount -t nfsd none /proc/fs/nfsd
forever=2147483647
echo "nfsd 127.0.0.1 $forever local" >/proc/net/rpc/auth.unix.ip/channel
echo "local /srv $forever $((0x2412)) 65534 65534 0" >/proc/net/rpc/nfsd.export/channel # fsid, no_subtree_check, async, insecure
echo "local 1 \\x00000000 $forever /srv" >/proc/net/rpc/nfsd.fh/channel
echo 0 >/proc/sys/fs/leases-enable
echo -3 >/proc/fs/nfsd/versions
echo 10 >/proc/fs/nfsd/nfsv4gracetime
echo 4 >/proc/fs/nfsd/threads
mount -t nfs4 -o vers=4.2,addr=127.0.0.1,clientaddr=127.0.0.1 127.0.0.1:/ /nfs

fill() { head -c 4194304 /dev/zero | tr '\0' "$1" >"$2"; }

for mode in auto always; do
	cachefilesd-go mount /nfs /mnt --cache-dir /cache/$mode --cache $mode --allow-other &
	await 'grep -q " /mnt " /proc/mounts'

	for f in deny closed/f grant; do
		cat /mnt/acl/$f >/dev/null # so that it is a hit
		echo "RESULT $mode/$f $(su user -c "cat /mnt/acl/$f" 2>&1 | sed 's/.*: //')"
	done

	mkdir /srv/$mode
	echo old >/srv/$mode/f
	ls /mnt/$mode >/dev/null
	[ $mode = always ] || cat /mnt/$mode/f >/dev/null
	rm -r /srv/$mode
	mkdir /srv/$mode
	echo new >/srv/$mode/f
	echo "RESULT $mode/anew $(cat /mnt/$mode/f 2>&1)"

	# A reader's file is cached whole, and loses its name, its number and its cached data.
	file=$mode/big
	fill o /srv/$file
	number=$(stat -c %i /srv/$file)
	sleep 0.1
	cachefilesd-go warm /mnt/$file
	cat /mnt/$file >/dev/null
	exec 3</mnt/$file
	rm /srv/$file
	for try in $(seq 60); do
		touch /srv/$file.$try
		[ "$(stat -c %i /srv/$file.$try)" = "$number" ] && echo "RESULT $mode/reused yes" && break
		[ $mode = always ] && sleep 0.2 || break # in the other mode the mount has it open
	done
	fill n /srv/$file.$try
	mv /srv/$file.$try /srv/$file
	sleep 1.1
	cachefilesd-go evict /mnt/$file
	cat /mnt/$file >/dev/null
	cat <&3 >/tmp/read
	exec 3<&-
	echo "RESULT $mode/new_bytes $(tr -cd n </tmp/read | wc -c)"
	echo "RESULT $mode/old_bytes $(tr -cd o </tmp/read | wc -c)"

	kill $!
	wait $!
done
