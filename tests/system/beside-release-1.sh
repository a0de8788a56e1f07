# The two releases at work together: a primary and its standby, and a command and the daemon that it talks to.
source "$HERE/two-releases"
declare -A standby=([old]="'$release_1/varvefs' standby" [new]='varvefs standby')
mkdir m
echo 'open sesame' > key
echo 'second key' > second

# holds RELEASE IMAGE LINES: that release finds the image clean, with so many lines in its file.
holds() {
  "$1" fsck-varvefs -n "${unlock[@]}" "$2"
  "$1" varvefs mount "${unlock[@]}" -o ro "$2" m
  seq "$3" | cmp - m/file
  "$1" varvefs umount m
}

# replicate PRIMARY STANDBY: a first copy, changes while it follows, and a catch-up.
replicate() {
  rm -f ./*.img
  old mkfs-varvefs --size 32M ${unlock:+--encrypt} "${unlock[@]}" v.img
  "$1" varvefs mount "${unlock[@]}" --standby "${standby[$2]} standby.img" v.img m
  await_standby
  seq 1000 > m/file
  "$1" varvefs snapshot create m first
  "$1" varvefs umount m

  "$1" varvefs mount "${unlock[@]}" v.img m
  seq 2000 > m/file
  "$1" varvefs umount m
  "$1" varvefs mount "${unlock[@]}" --standby "${standby[$2]} standby.img" v.img m
  await_standby
  seq 2001 30000 >> m/file
  "$1" varvefs umount m

  cp standby.img promoted.img
  "$2" varvefs promote --yes promoted.img
  holds old promoted.img 30000
  holds new promoted.img 30000
}

# use FEATURE: sets its bit, on the mount or on the image.
use() {
  case $1 in
    parity) varvefs tune m --parity 3% ;;
    restore) varvefs restore m/file --snapshot first --to m/restored ;;
    flags) chattr +i m/file ;;
    preallocation) fallocate --length 64K m/table ;;
    keys) varvefs key add "${unlock[@]}" ahead.img --new-passphrase-file second ;;
    owner) varvefs tune "${unlock[@]}" ahead.img --owner 4242 ;;
  esac
}

# A standby of release 1 keeps what it has when its primary comes back with a new bit. A primary of release 1, which has
# the volume from before that bit, cannot overwrite the newer image or its standby.
part_ways() {
  cp v.img ahead.img
  if [[ $1 == keys || $1 == owner ]]; then
    use "$1"
  else
    varvefs mount "${unlock[@]}" ahead.img m
    use "$1"
    varvefs umount m
  fi
  [[ $(bits ahead.img "${unlock[@]}") != 0 ]]

  varvefs mount "${unlock[@]}" --standby "${standby[new]} follower.img" ahead.img m
  await_standby
  varvefs umount m

  before=$(fingerprint standby.img follower.img)
  for image in standby.img follower.img; do
    fails varvefs mount "${unlock[@]}" --standby "${standby[old]} --demote $image" ahead.img m
  done
  is "$before" fingerprint standby.img follower.img

  before=$(fingerprint ahead.img follower.img)
  for command in "${standby[old]} --demote" "${standby[new]}"; do
    for image in ahead.img follower.img; do
      cp v.img behind.img
      fails old varvefs mount "${unlock[@]}" --standby "$command $image" behind.img m
    done
  done
  is "$before" fingerprint ahead.img follower.img
  rm follower.img
}

{
  unlock=(--passphrase-file key)
  replicate old new
  replicate new old
  part_ways keys

  unlock=()
  replicate old new
  replicate new old
  for feature in parity restore flags preallocation owner; do part_ways $feature; done

  # While a standby of release 1 is connected, nothing sets a bit.
  varvefs mount --standby "${standby[old]} standby.img" v.img m
  await_standby
  for feature in parity restore flags preallocation; do fails use $feature; done
  cp m/.varve/snapshots/first/file m/copy
  seq 1000 | cmp - m/copy
  varvefs umount m
  is 0 bits v.img
  holds old standby.img 30000
} > /dev/null

# commands CLIENT DAEMON: the commands of release 1 that go through a mount.
commands() {
  rm -rf v.img dumps
  old mkfs-varvefs --size 32M v.img
  "$2" varvefs mount v.img m
  client() { "$release" varvefs "$@"; }
  release=$1

  seq 1000 > m/file
  client sync m
  client snapshot create m first
  echo more >> m/file
  client snapshot diff m first | grep file
  client snapshot list m | grep first
  client snapshot auto m --weekly 2
  client cif create m/message --groups header,body
  client view create m/message/draft --new header,body
  echo 'We arrive on Monday.' > m/message/draft
  client cif new-version m/message
  client save m/message --views draft
  client saved m | grep draft
  client clearance set m 1001 secret
  client clearance list m | grep 1001
  client thresholds set m --warning 4M --critical 1M --re-enable 5M

  stored=$(client store m/message | sed -n 1p)
  client stored m | grep -F "$stored"
  client dump m dumps
  client backup m dumps
  client retrieve "$stored" m/copy --from dumps
  is 'We arrive on Monday.' cat m/copy/draft
  client offload m/file
  client reload --all m

  client snapshot delete m first
  client grow m 40M
  is $((40 << 20)) field volume_bytes < <(client status --json m)
  client clean m
  client purge m
  client scrub m
}

{
  commands old new
  echo leaked > m/leak
  old varvefs expunge --yes m/leak
  test ! -e m/leak
  old varvefs umount m
  is 0 bits v.img
  old fsck-varvefs -n v.img

  # The old daemon cannot do these as they are meant, and would ignore a flag that it does not know.
  commands new old
  varvefs snapshot create m first
  fails varvefs expunge --yes m/file
  fails varvefs expunge --dry-run m/file
  fails varvefs snapshot delete --dry-run m first
  fails varvefs restore --yes m/file --snapshot first
  fails varvefs tune m --parity 3%
  cmp m/file m/.varve/snapshots/first/file
  { seq 1000; echo more; } | cmp - m/file
  varvefs umount m
  is 0 bits v.img
  fsck-varvefs -n v.img
} > /dev/null
