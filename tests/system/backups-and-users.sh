# A mount of backups is for whoever mounted it, and history tells other users only what they could see.
varvefs mount --create 64M -o allow_other v.img m
echo open > m/f && mkdir -m 700 m/private && echo inner > m/private/f
varvefs snapshot create m s
varvefs backup m dumps > /dev/null

mkdir past
varvefs backups mount dumps past
is inner cat past/1/private/f
refused "Permission denied" as 1001 cat past/1/f
refused "Permission denied" as 1001 ls past
varvefs umount past

as 1001 varvefs history m/f | grep 'live; snapshot s' > /dev/null
refused "no file that you may see" as 1001 varvefs history m/private/f
refused "only root" as 1001 varvefs history m/f --backups
refused "only root" as 1001 varvefs history m/f --from dumps
refused "only root" as 1001 varvefs restore m/f --from dumps
as 1001 varvefs status m --min-free 1T | grep 'Ask root' > /dev/null

# The owner of a cleared CIF is not told where its place is.
mkdir m/record && echo x > m/record/f && chown -R 1001 m/record && chmod 777 m
id=$(varvefs store m/record | sed -n 1p)
varvefs dump m shelf > /dev/null
rm -r m/record && varvefs clear m --before now --yes > /dev/null
refused "cleared; ask root" as 1001 varvefs retrieve "$id" m/back
varvefs umount m

# Whoever has the dumps can read all in them, without root.
open_fuse_to_all
mkdir mine && chown -R 65534 dumps past mine
as 65534 varvefs backups mount dumps past --segment 1
is inner as 65534 cat past/private/f
refused "Permission denied" as 1002 cat past/f
as 65534 varvefs umount past
as 65534 varvefs extract dumps mine/copy > /dev/null
is inner as 65534 cat mine/copy/private/f
