truncate -s 128M backing
device=$(losetup --find --show backing)
loop_devices+=("$device")
echo "another filesystem" | dd of="$device" bs=1K seek=1 status=none
refused "it holds data" mkfs-varvefs "$device"
refused "the device has only" mkfs-varvefs --force --size 1G "$device"
mkfs-varvefs -q --force --size 96M "$device"
mkdir m other
varvefs mount "$device" m
refused "in use" varvefs mount "$device" other
head -c 60M /dev/urandom | tee copy > m/f
varvefs grow m 128M
refused "the device has only" varvefs grow m 256M
varvefs umount m
fsck-varvefs -n "$device"
varvefs mount "$device" m
cmp copy m/f
rm m/f
varvefs clean m >/dev/null
varvefs umount m
(($(du -m backing | cut -f1) < 20))
