# The health of a volume for a user who may see neither its places nor its damaged files, and on a full host.
check() { local code=0; "$@" > said || code=$?; echo $code; }

mkfs-varvefs -q --size 64M --parity off v.img
mkdir m && varvefs mount -o allow_other v.img m
mkdir -m 700 m/private && echo content > m/offloaded
varvefs backup m usb/hidden > /dev/null
is 0 check as 1001 varvefs status --check m

varvefs offload m/offloaded --yes > /dev/null
mv usb away
refused "nothing was written" varvefs backup m usb/hidden
is 12 check as 1001 varvefs status --check m
for mode in --json --prometheus --map; do as 1001 varvefs status $mode m >> said; done
is 0 awk '/hidden/ { found++ } END { print found + 0 }' said
mv away usb
varvefs backup m usb/hidden > /dev/null
is 0 check as 1001 varvefs status --check m

echo 'a unique marker' > m/private/hidden
varvefs umount m
printf X | dd of=v.img bs=1 conv=notrunc status=none seek="$(grep -abo 'a unique marker' v.img | cut -d: -f1)"
varvefs mount -o allow_other v.img m
refused "Input/output error" cat m/private/hidden
is 4 check as 1001 varvefs status --check m
is 0 awk '/hidden/ { found++ } END { print found + 0 }' said
varvefs umount m

mkdir host && mount -t tmpfs -o size=100M tmpfs host
varvefs mount --create 1G host/v.img m
is 0 check varvefs status --check m
cat /dev/zero > host/neighbour 2> /dev/null || true
is 32 check varvefs status --check m
rm host/neighbour
is 0 check varvefs status --check m
varvefs umount m
