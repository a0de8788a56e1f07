# Owners, devices and set-id bits go through an image for root. Another user gets the files, and needs no FUSE.
mkdir -p tree/closed
echo x > tree/program
echo y > tree/closed/one
ln tree/closed/one tree/two
mknod tree/tty c 4 300
chown 1001:1002 tree/program
chmod 6755 tree/program
chmod 0 tree/closed
setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 tree/program
mkfs-varvefs -q --from tree v.img
varvefs extract v.img copy > /dev/null
describe() (cd "$1" && stat -c '%n %A %u:%g %h %t:%T %y' -- * closed/* && getfattr -dm - program)
is "$(describe tree)" describe copy

mount --bind /dev/null /dev/fuse
install -d -o 65534 home
install -o 65534 v.img home
cd home
refused "2 problems" as 65534 varvefs extract v.img copy
is "-rwxr-xr-x 65534" stat -c '%A %u' copy/program
is "closed program two" echo $(ls -A copy)
is "2 y" echo "$(stat -c %h copy/two) $(< copy/two)"
refused "copy/closed\": cannot read it" as 65534 mkfs-varvefs --from copy again.img
chmod 700 copy/closed
as 65534 mkfs-varvefs -q --from copy again.img
as 65534 fsck-varvefs -n again.img > /dev/null
