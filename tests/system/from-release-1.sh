# We open all that release 1 writes. Our everyday work on it sets no feature bit, so release 1 still opens it afterwards.
source "$HERE/two-releases"

mkdir -p first/letters m
seq 40000 > first/letters/long
seq 500 > first/offloaded
ln first/letters/long first/hard
ln -s letters/long first/soft
printf far | dd of=first/sparse bs=1 seek=3M status=none
chown 1001:1002 first/sparse
chmod 640 first/sparse
cp -a first second
echo changed >> second/letters/long
echo 'open sesame' > key
echo 'another passphrase' > another

attributes() { (cd "$1" && find . ! -type d ! -path './message/*' ! -name 'by-*' -printf '%p %y %m %U:%G %n %s %l\n' | sort); }
same_files() {
  diff -r --no-dereference -x message -x 'by-*' "$1" "$2"
  is "$(attributes "$1")" attributes "$2"
}

# fill IMAGE DUMPS: release 1 writes a volume, its dumps, and a copy from which the last change must be rolled forward.
fill() {
  old varvefs mount "${unlock[@]}" "$1" m
  cp -a first/. m
  setfattr -n user.note -v kept m/hard
  old varvefs snapshot create m first
  old varvefs cif create m/message --groups header,body
  old varvefs view create m/message/draft --new header,body
  echo 'To: harbour master' > m/message/.varve/fields/draft/header
  old varvefs cif new-version m/message
  echo 'We arrive on Monday.' >> m/message/draft
  stored=$(old varvefs store m/message | sed -n 1p)
  old varvefs dump m "$2"
  old varvefs backup m "$2"
  echo changed >> m/letters/long
  old varvefs backup m "$2"
  old varvefs offload m/offloaded
  old varvefs snapshot create m second
  echo 'in the tail' > m/by-old
  sync m/by-old
  cp "$1" crashed.img
  old varvefs umount m
}

message=$'To: harbour master\nWe arrive on Monday.'

# has_all RELEASE: the mount, which that release serves, shows all that `fill` wrote.
has_all() {
  same_files second m
  same_files first m/.varve/snapshots/first
  is kept getfattr --only-values -n user.note m/hard
  is 'in the tail' cat m/by-old
  is "$message" cat m/message/draft
  is 'To: harbour master' cat m/message/.varve/versions/1/draft
  "$1" varvefs retrieve "$stored" m/by-retrieval
  is "$message" cat m/by-retrieval/draft
  rm -r m/by-retrieval
}

# back_and_forth IMAGE
back_and_forth() {
  fsck-varvefs -n "${unlock[@]}" "$1"
  varvefs mount "${unlock[@]}" "$1" m
  has_all new
  seq 30000 > m/by-new
  cp m/by-new m/by-clone
  echo leaked > m/by-mistake
  varvefs snapshot create m third
  varvefs expunge --yes m/by-mistake
  varvefs snapshot delete m second
  varvefs backup m "$kind-$1-dumps"
  varvefs scrub m
  varvefs clean m
  varvefs grow m 40M
  echo 'in our tail' > m/by-crash
  sync m/by-crash
  cp "$1" our-crash.img
  varvefs umount m

  for image in "$1" our-crash.img; do
    is 0 bits "$image" "${unlock[@]}"
    old fsck-varvefs -n "${unlock[@]}" "$image"
    old varvefs mount "${unlock[@]}" "$image" m
    has_all old
    seq 30000 | cmp - m/by-clone
    is 'in our tail' cat m/by-crash
    rm m/by-new
    old varvefs umount m
    fsck-varvefs -n "${unlock[@]}" "$image"
  done
}

for kind in plain lz4 encrypted; do
  unlock=()
  case $kind in
    plain) flags=() ;;
    lz4) flags=(--compress lz4) ;;
    encrypted) flags=(--compress zstd --encrypt) unlock=(--passphrase-file key) ;;
  esac
  rm -f ./*.img
  old mkfs-varvefs --size 32M "${flags[@]}" "${unlock[@]}" v.img
  fill v.img $kind
  back_and_forth crashed.img
  back_and_forth v.img

  varvefs verify "${unlock[@]}" $kind
  varvefs extract "${unlock[@]}" $kind $kind-2 --segment 2
  same_files first $kind-2
  # Release 1 has loaded nothing yet into the volume that it reconstructs.
  for maker in old new; do
    $maker varvefs reconstruct "${unlock[@]}" $kind $maker.img
    varvefs mount "${unlock[@]}" $maker.img m
    same_files second m
    varvefs retrieve "$stored" m/by-retrieval --from $kind
    is "$message" cat m/by-retrieval/draft
    varvefs umount m
  done
done > /dev/null

varvefs passphrase --passphrase-file key --new-passphrase-file another v.img > /dev/null
old fsck-varvefs -n --passphrase-file another v.img > /dev/null
