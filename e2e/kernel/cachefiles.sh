# The daemon culls what the kernel caches of a 9p share.
modprobe -a 9pnet_virtio 9p cachefiles
mkdir /share

free_percent() { stat -f -c '%a %b' /cache | awk '{ print int(100 * $1 / $2) }'; }
blobs() { find /cache/root/cache -type f | wc -l; }
calls() { awk '/^sysc/ { n += $2 } END { print n }' /proc/$daemon/io; }
# The kernel holds a blob in use for as long as it caches the inode.
read_files() { for i in $(seq "$1" "$2"); do cmp -s /share/0 /share/"$i" || echo "RESULT wrong $i"; echo 3 >/proc/sys/vm/drop_caches; done; }

printf 'dir /cache/root\ntag test\nsecctx ignored_t\nbstop 10%%\nbcull 40%%\nbrun 50%%\n' >/etc/cachefilesd.conf
cachefilesd-go -n -s &
daemon=$!
await 'grep -q " A test" /proc/fs/fscache/caches'
mount -t 9p -o trans=virtio,version=9p2000.L,cache=fscache,msize=262144,ro share /share

exec 3</share/0
cat <&3 >/dev/null
read_files 1 40
await '[ "$(free_percent)" -ge 40 ]'
echo "RESULT free $(free_percent)"
echo "RESULT blobs $(blobs)"
echo "RESULT stored $(awk '/^IO/ { sub("wr=", "", $4); print $4 }' /proc/fs/fscache/stats)"
await 'before=$(calls); sleep 1; [ $(($(calls) - before)) -lt 10 ]'
echo "RESULT idle_calls $(($(calls) - before))"

echo 'max_size 12M' >>/etc/cachefilesd.conf
kill -HUP $daemon
await '[ "$(du -sk /cache/root | cut -f1)" -le 12288 ]'
echo "RESULT capped_kib $(du -sk /cache/root | cut -f1)"

exec 3<&-
umount /share
kill $daemon
wait $daemon
echo "RESULT exit $?"
