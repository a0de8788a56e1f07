# Every way into a CIF, tried by a user without clearance right after a cleared one has warmed the caches.
varvefs mount --create 128M -o allow_other,log=log v.img m
umask 0
chmod 777 m
fill() {
  mkdir "$1/sub" && echo content | tee "$1/f" > "$1/sub/f"
  ln -s f "$1/link" && setfattr -n user.note -v x "$1/f" && setfattr -n user.note -v x "$1"
  varvefs cif new-version "$1" >/dev/null && varvefs save "$1" --views f --data <(echo saved-data)
}
mkdir m/outer m/outer/raised && fill m/outer/raised
varvefs cif create m/outer/born --profile secret >/dev/null && fill m/outer/born
varvefs cif new-version m/outer >/dev/null
varvefs snapshot create m s

ways() {
  local cif=m/outer/$1
  cat <<WAYS
ls $cif
ls $cif/sub
stat $cif
stat --cached=always $cif/f
stat $cif/absent 2>&1 | grep -q 'No such'
cat $cif/f
cat $cif/sub/f
readlink -v $cif/link
getfattr -n user.note $cif
getfattr -n user.note $cif/f
getfattr -n user.varve.id $cif
python3 -c "import mmap; f = open('$cif/f'); mmap.mmap(f.fileno(), 0, prot=mmap.PROT_READ)[0]"
python3 -c "import os; os.copy_file_range(os.open('$cif/f', 0), os.open('m/copy', os.O_CREAT | os.O_WRONLY), 5)"
cat $cif/.varve/fields/f/body
cat $cif/.varve/versions/1/f
cat $cif/.varve/saved/f
cat $cif/.varve/snapshots/s/f
cat m/.varve/snapshots/s/outer/$1/sub/f
cat m/outer/.varve/snapshots/s/$1/f
cat m/outer/.varve/versions/1/$1/f
cat m/.varve/snapshots/s/outer/.varve/versions/1/$1/f
varvefs cif show $cif
varvefs view show $cif/f
varvefs view create $cif/view\$RANDOM --from f
varvefs save $cif --views f --data /etc/hostname
varvefs cif reinstate $cif
WAYS
}
try() { as "$1" env PATH="$PATH" bash -c "$2" >/dev/null 2>&1; }
all_open() { ways "$2" | while read -r way; do try "$1" "$way" || { echo "uid $1 could not: $way" >&2; exit 1; }; done; }
all_closed() {
  ways "$1" | while read -r way; do
    try 1002 "$way" || { echo "the cleared user could not: $way" >&2; exit 1; }
    if try 1001 "$way"; then echo "uid 1001 got in: $way" >&2; exit 1; fi
  done
}

varvefs clearance set m 1002 secret --trusted
all_closed born

# A raise closes what was open and cached a moment ago, for a process that is inside too.
all_open 1001 raised
mkfifo go
(cd m/outer/raised/sub && as 1001 sh -c "cat f >/dev/null; read -r _ <&3; ! cat f && ! ls && ! stat f" 3< "$OLDPWD/go" >/dev/null 2>&1) &
inside=$!
exec 4> go
sleep 0.3
varvefs cif set m/outer/raised --profile secret >/dev/null
echo >&4
wait "$inside"
ways raised | while read -r way; do if try 1001 "$way"; then echo "uid 1001 got in after the raise: $way" >&2; exit 1; fi; done
all_closed raised
is "" as 1001 varvefs saved m

# The copies stay guarded after the CIF has gone, and a clearance can be taken away.
varvefs save m/outer/raised && varvefs cif delete-version m/outer/raised 1 && rm -r m/outer/raised
refused "Permission denied" as 1001 cat m/.varve/snapshots/s/outer/raised/f
refused "Permission denied" as 1001 cat m/outer/.varve/versions/1/raised/f
varvefs clearance set m 1002 confidential
refused "Permission denied" as 1002 cat m/outer/born/f

# Sharing a field needs the permission that it would give.
echo private > m/private && chmod 644 m/private
refused "may not write" as 1001 varvefs view create m/mine --from private --write body
as 1001 varvefs view create m/mine --from private --read body
refused "Permission denied" as 1001 touch m/.varve/fields/private/temporary
chmod 600 m/private
refused "may not read" as 1001 varvefs view create m/other --from private --read body
refused "Permission denied" as 1001 cat m/.varve/fields/private/body
refused "does not own" as 1001 varvefs cif new-version m/outer --empty
varvefs umount m
fsck-varvefs -n v.img
