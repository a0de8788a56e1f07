# An unmount succeeds only if it has closed the volume, which a copy of the mount prevents.
mkdir m bound
mkfs-varvefs -q --size 64M v.img

# copy_mounts COMMAND: runs it in a new mount namespace, and then sleeps there as the process $holder.
copy_mounts() {
  rm -f ready
  unshare --mount bash -c "$1; touch ready; exec sleep 100" &
  holder=$!
  servers+=("$holder")
  until [[ -e ready ]]; do sleep 0.02; done
}

is_released() { flock --nonblock v.img true; }
is_gone_there() { ! grep -q " $PWD/m " "/proc/$holder/mountinfo"; }

# It fails, names the holder, and has made the changes durable. --everywhere then finishes the job.
varvefs mount v.img m
copy_mounts true
echo first > m/f
refused "namespace of process $holder (sleep)" varvefs umount m
cp --sparse=always v.img copy.img
varvefs umount --everywhere m
is_released
is_gone_there
varvefs mount copy.img m
is first cat m/f
varvefs umount m
refused "no varvefs volume is mounted there" varvefs umount --everywhere m

# A file that is open there does not keep the volume open, and what was written to it is kept.
varvefs mount v.img m
copy_mounts 'exec 3> m/open; echo unsynced >&3'
varvefs umount --everywhere m
is_released
is_gone_there
varvefs mount v.img m
is unsynced cat m/open

# The same for a bind mount, and for the helper of umount(8).
ln -s "$(command -v varvefs)" umount.fuse.varvefs
mount --bind m bound
refused "still mounted elsewhere: $PWD/bound" ./umount.fuse.varvefs m
varvefs umount bound
is_released

# A save leaves the other mounts read-only, and says so.
varvefs mount v.img m
mount --bind m bound
refused "is now read-only in its other mounts" varvefs umount m --save-to saved.img
varvefs umount bound
is_released

# A read-only mount keeps writers out, so it counts too.
varvefs mount -o ro v.img m
copy_mounts true
refused "still mounted elsewhere" varvefs umount m
varvefs umount --everywhere m
is_released

# A daemon in another network namespace cannot be asked, as one of release 1 cannot. The image tells.
unshare --net varvefs mount v.img m
head -c 30M /dev/urandom > m/large
is "" varvefs umount m
is_released
unshare --net varvefs mount v.img m
copy_mounts true
refused "still mounted elsewhere" varvefs umount m
nsenter --mount --target "$holder" varvefs umount "$PWD/m"
unshare --net varvefs mount v.img m
copy_mounts 'exec 3> m/open'
varvefs umount --everywhere m
is_released
is_gone_there

# A user cannot unmount in root's namespace, and can still close the volume.
open_fuse_to_all
chown 65534 m v.img
as 65534 varvefs mount v.img m
copy_mounts true
refused "still mounted elsewhere" as 65534 varvefs umount m
[[ $(as 65534 varvefs umount --everywhere m 2>&1) == *"a dead mount stays"* ]]
is_released
fsck-varvefs -n v.img > /dev/null

# A volume that was only ever mounted in another namespace is none of this one's business.
mkdir foreign
unshare --mount bash -c 'varvefs mount --create 32M foreign.img foreign; touch ready
  until test -e done; do sleep 0.05; done; echo x > foreign/f && varvefs umount foreign' &
until test -e ready; do sleep 0.05; done
refused "no varvefs volume is mounted there" varvefs umount --everywhere foreign
touch done
wait $!
