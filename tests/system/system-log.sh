# A daemon in the background logs to /dev/log, which here is this test's own socket.
mkdir dev
mount -t tmpfs tmpfs dev
cp -a /dev/{null,fuse,urandom} dev
mount --bind dev /dev
python3 -u -c '
import socket
log = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
log.bind("/dev/log")
while True: print(log.recv(4096).decode())' > lines &
servers+=($!)
until [[ -S /dev/log ]]; do sleep 0.02; done
varvefs mount --create 32M v.img m
echo x > m/f
varvefs sync m
refused "Read-only" mkdir m/.varve/new
until grep -q "^<28>varvefs\[[0-9]*\]: $PWD/v.img: cannot create \"/.varve/new\" for uid 0 (EROFS): " lines; do sleep 0.02; done
cp v.img crashed.img
varvefs umount m
varvefs mount crashed.img m
varvefs umount m
until grep -q "^<30>varvefs\[[0-9]*\]: $PWD/crashed.img: the volume was not unmounted" lines; do sleep 0.02; done
