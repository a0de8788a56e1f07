mkdir host && mount -t tmpfs -o size=100M tmpfs host
varvefs mount --create 1G host/v.img m
head -c 120M /dev/urandom > source
refused "No space left" dd if=source of=m/f bs=1M status=none
size=$(stat -c %s m/f)
((size > 50 << 20))
cat /dev/zero > host/neighbour 2>/dev/null || true
varvefs umount m
varvefs mount host/v.img m
cmp -n "$size" source m/f
rm m/f
head -c 40M source > m/g
varvefs umount m
fsck-varvefs -n host/v.img
