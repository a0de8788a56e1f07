# Dumps in a bucket of a real S3 server, on loopback and with credentials of its own.

port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
unset "${!AWS_@}" http_proxy https_proxy all_proxy HTTP_PROXY HTTPS_PROXY ALL_PROXY
export AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test-secret AWS_ENDPOINT_URL=http://127.0.0.1:$port
mkdir -p server/bucket

start_server() {
  s3s-fs --host 127.0.0.1 --port "$port" --access-key test --secret-key test-secret server >> server.log 2>&1 &
  servers=($!)
  until (: < "/dev/tcp/127.0.0.1/$port") 2> /dev/null; do kill -0 "${servers[0]}" && sleep 0.1; done
}
start_server

DUMPS=s3://bucket/vault
source "$HERE/four-backups"
is '00000001.dump 00000002.dump 00000003.dump 00000004.dump' bash -c 'ls server/bucket/vault | grep -v reconstructed | xargs'

# A repair replaces a damaged object with the bytes that it had.
cp server/bucket/vault/00000001.dump whole
dd if=/dev/zero of=server/bucket/vault/00000001.dump bs=4K count=2 conv=notrunc status=none
refused 'run varvefs backups repair' varvefs verify $DUMPS
varvefs backups repair $DUMPS > /dev/null
cmp whole server/bucket/vault/00000001.dump

# More names than one page of a listing has, all of which sort before the segments.
touch server/bucket/vault/0-{1..1100}
varvefs mount -o log=log v.img m
id=$(varvefs store m/c | sed -n 1p)
varvefs dump m $DUMPS "$id" | grep '^segment 5:' >/dev/null
varvefs retrieve "$id" m/copy --from $DUMPS > /dev/null
cmp m/c/draft m/copy/draft
AWS_SECRET_ACCESS_KEY=wrong refused 'cannot list the dumps' varvefs verify $DUMPS

# A read fails while the server is away, and one that began just before it came back is retried.
cp m/large large && varvefs backup m $DUMPS > /dev/null && varvefs offload m/large > /dev/null
varvefs umount m && varvefs mount -o log=log v.img m
kill "${servers[0]}" && wait "${servers[0]}" || true
refused 'Input/output error' dd if=m/large of=/dev/null iflag=direct count=1 status=none
grep -q 'cannot read "/large" .*(EIO): cannot load it' log
cmp large m/large & reader=$!
start_server
wait $reader
varvefs umount m

DUMPS=s3://bucket/thinned
source "$HERE/thinning"
