# Release 1 refuses a volume with any new feature bit, and dumps of version 2, and changes no byte of them. It does add
# segments of its own beside those dumps, which must cost no backup.
source "$HERE/two-releases"

# Today's programs make the golden files afresh, so this follows the code and not only the released bytes.
TMPDIR=$PWD "$HERE/../golden/2/make" made > /dev/null
mkdir m
echo 'another passphrase' > another
zstd -qd "$HERE/../golden/1/stream.zst" -o old-stream

old mkfs-varvefs -q --size 32M own.img
old varvefs mount own.img m
mkdir m/filed && seq 100 > m/filed/numbers
old varvefs store m/filed > /dev/null
old varvefs backup m own-dumps > /dev/null
old varvefs umount m

# leaves_image IMAGE: each program and command of release 1 that takes an image refuses it.
leaves_image() {
  local before command flag
  before=$(fingerprint "$1")

  for flag in -n -p -y -fy; do fails old fsck-varvefs $flag "${unlock[@]}" "$1"; done
  fails old mkfs-varvefs "$1"
  fails old mkfs-varvefs --size 64M "$1"
  for command in 'mount @ m' 'mount -o ro @ m' 'mount --create 32M @ m' 'mount --standby cat @ m' 'status @' 'inspect @' \
    'extract @ copy' 'clean @' 'purge @' 'grow @ 64M' 'snapshot create @ new' 'snapshot delete @ first' \
    'snapshot rollback --yes @ first' 'snapshot auto @ --daily 1' 'thresholds set @ --warning 4M' \
    'clearance set @ 1001 secret' 'expunge --yes --stored 8.1 @' 'clear --before 0s @' 'dump @ new-dumps' \
    'backup @ new-dumps' 'reload --all @' 'passphrase --new-passphrase-file another @' 'promote --yes @'; do
    fails old varvefs "${unlock[@]}" ${command/@/$1}
  done
  fails old varvefs reconstruct own-dumps "$1"
  fails old varvefs standby "$1" < old-stream
  fails old varvefs standby --demote "$1" < old-stream

  is "$before" fingerprint "$1"
}

# leaves_dumps DUMPS: the same for the commands that read dumps.
leaves_dumps() {
  local before
  before=$(fingerprint "$1")

  fails old varvefs verify "${unlock[@]}" "$1"
  fails old varvefs stored "${unlock[@]}" "$1"
  fails old varvefs reconstruct "${unlock[@]}" "$1" reconstructed.img
  test ! -e reconstructed.img
  is "$before" fingerprint "$1"
}

# adds_only DUMPS COMMAND...: release 1 adds one segment, and leaves the other files alone.
adds_only() {
  local before
  before=$(fingerprint "$1")
  old varvefs "${@:2}" > /dev/null 2>&1
  is 1 grep -cvxF "$before" <(fingerprint "$1")
  is "$before" grep -xF "$before" <(fingerprint "$1")
}

for file in made/*.tar.zst; do
  name=$(basename "$file" .tar.zst)
  mkdir "$name" && tar -x -f "$file" -C "$name"
  unlock=()
  [[ ! -e $name/key ]] || unlock=(--passphrase-file "$name/key")
  leaves_dumps "$name/dumps"
  [[ $name != archive ]] || continue

  cp "$name/v.img" "$name/damaged.img"
  dd if=/dev/zero of="$name/damaged.img" bs=64K count=1 conv=notrunc status=none
  for image in v crashed standby damaged; do leaves_image "$name/$image.img"; done

  fails varvefs mount "${unlock[@]}" --standby "'$release_1/varvefs' standby $name/blank.img" "$name/v.img" m
done

# Release 1 cannot see that a place is another volume's. A prune must not keep its stray backup in place of the others.
cp -r parity/dumps mixed
adds_only mixed dump own.img mixed
adds_only mixed backup own.img mixed
before=$(fingerprint mixed)
fails varvefs backups prune --yes mixed --keep-last 1
is "$before" fingerprint mixed
varvefs extract mixed kept --segment 1 > /dev/null
diff -r parity/expected/live kept

# A volume that goes back to release 1 goes on being backed up, even after a backup that was pruned.
varvefs mount own.img m
for text in kept dropped; do
  echo $text > m/file
  varvefs backup m shared > /dev/null
done
varvefs backups prune --yes shared --drop 2 > /dev/null
echo by-old > m/file
varvefs umount m
adds_only shared backup own.img shared
varvefs mount own.img m
echo by-new > m/file
varvefs backup m shared > /dev/null
varvefs umount m
varvefs backups prune --yes shared --keep-last 2 > /dev/null
varvefs verify shared > /dev/null
for pair in 3:by-old 4:by-new; do
  varvefs extract shared "$pair" --segment "${pair%:*}" > /dev/null
  is "${pair#*:}" cat "$pair/file"
  seq 100 | cmp - "$pair/filed/numbers"
done

# This volume has no bit, so release 1 opens it. It has records that release 1 does not know, and a file and a CIF that
# are only in dumps of version 2. All of them must outlive what release 1 does to it.
cd archive
mkdir m
before=$(fingerprint dumps)
for image in v.img crashed.img; do
  old fsck-varvefs -fy $image
  old varvefs mount -o dumps="$PWD/dumps" $image m
  diff -r -x offloaded expected/live m
  fails cat m/offloaded
  fails old varvefs reload --all m
  fails old varvefs retrieve "$(< cleared-id)" m/copy --from dumps
  fails old varvefs backup m dumps
  fails old varvefs backup --full m dumps
  fails old varvefs backup m other-dumps
  echo leaked > m/leak
  old varvefs snapshot create m later
  old varvefs expunge --yes m/leak
  old varvefs clean m
  old varvefs umount m
  old varvefs snapshot rollback --yes $image later
  is "$before" fingerprint dumps

  fsck-varvefs -n $image
  varvefs mount -o dumps="$PWD/dumps" $image m
  diff -r expected/live m
  varvefs places --cifs m | grep -F "$(< cleared-id)"
  varvefs umount m
done > /dev/null
