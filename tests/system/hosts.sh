# A volume on each kind of host: it fills the host, keeps every write that succeeded, and can be emptied.
PATH=$PATH:/usr/sbin
mkdir host m
head -c 330M /dev/urandom > source

# exercise SIZE: makes a volume of that size in host/, and writes until there is no room.
exercise() {
  varvefs mount --create "$1" -o log="$PWD/log" host/v.img m
  echo small > m/small
  refused "in use" fsck-varvefs -n host/v.img
  refused "No space left" dd if=source of=m/f bs=1M status=none
  grep -q 'cannot write "/f" .*(ENOSPC)' log
  local size
  size=$(stat -c %s m/f)
  ((size > 100 << 20))
  varvefs umount m

  varvefs mount -o log="$PWD/log" host/v.img m
  cmp -n "$size" source m/f
  rm m/f
  head -c 20M source > m/g
  varvefs umount m
  fsck-varvefs -n -f host/v.img > /dev/null
  umount host
}

new_disk() { rm -f disk && truncate -s 320M disk; }

for kind in ext4 ext2 xfs btrfs; do
  new_disk
  "mkfs.$kind" -q disk > /dev/null
  mount -o loop disk host
  exercise 1G
done

new_disk
mkfs.ntfs -qfF disk > /dev/null 2>&1
ntfs-3g disk host
exercise 1G

# exFAT has no holes, so the image must fit.
new_disk
mkfs.exfat disk > /dev/null
loop_devices+=("$(losetup --find --show disk)")
mount.exfat-fuse "${loop_devices[0]}" host > /dev/null 2>&1
exercise 200M
