varvefs mount --create 64M -o allow_other,suid v.img m
echo secret > m/f && chmod 600 m/f && mkdir -m 700 m/private && echo inner > m/private/f
varvefs snapshot create m s

refused "Permission denied" as 1001 cat m/f
refused "Permission denied" as 1001 cat m/.varve/snapshots/s/f
refused "Permission denied" as 1001 cat m/.varve/snapshots/s/private/f
refused "Permission denied" as 1001 ls m/private/.varve/snapshots
setfacl -m u:1001:r m/f
is secret as 1001 cat m/f
refused "Permission denied" as 1002 cat m/f

as 1001 varvefs status m >/dev/null
for command in "snapshot create m t" "snapshot delete m s" "snapshot diff m s" "snapshot auto m --daily 1" "grow m 1G" "clean m" "scrub m"; do
  # shellcheck disable=SC2086
  refused "only root" as 1001 varvefs $command
done

# Writing takes away set-id bits and capabilities.
for write in "echo x >> m/program" "truncate -s 1 m/program" ": > m/program" "fallocate -p -l 1 m/program"; do
  echo '#!/bin/sh' > m/program && chmod 6777 m/program
  setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 m/program
  as 1001 sh -c "$write"
  is 777 stat -c %a m/program
  is "" getfattr -m security m/program
done
install -o 1001 -g 50 -m 2755 /dev/null m/outsider
as 1001 setfacl -m u:7:r m/outsider
is 755 stat -c %a m/outsider

setfattr -n trusted.note -v x m/f
is "" as 1001 getfattr -m trusted m/f
varvefs umount m
