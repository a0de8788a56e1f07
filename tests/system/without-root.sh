user=$(id -u nobody)
open_fuse_to_all
install -d -o "$user" home
cd home
as "$user" varvefs mount --create 64M v.img m
as "$user" sh -c 'echo mine > m/f && varvefs snapshot create m s && rm m/f'
is "$user" as "$user" stat -c %u m
is mine as "$user" cat m/.varve/snapshots/s/f
refused "busy" as "$user" sh -c 'exec 3< m; varvefs umount m'
as "$user" varvefs umount m

# A daemon that is killed leaves a mount, which the same user's next mount clears.
setpriv --reuid "$user" --regid "$user" --clear-groups varvefs mount -f -o log=log v.img m &
daemon=$!
until as "$user" varvefs sync m 2>/dev/null; do sleep 0.05; done
{ kill -KILL "$daemon" && wait "$daemon"; } 2>/dev/null || true
as "$user" varvefs mount v.img m
is mine as "$user" cat m/.varve/snapshots/s/f
as "$user" varvefs umount m
as "$user" fsck-varvefs -n v.img

# Without the package fuse3 root can still mount, and a user is told what to install.
overlay /usr/bin
rm -f /usr/bin/fusermount*
refused "fuse3" as "$user" varvefs mount v.img m
varvefs mount --create 32M root.img m
varvefs umount m
chmod 600 /dev/fuse
refused "/dev/fuse" as "$user" varvefs mount v.img m
