# tests/run on a machine that lacks things. Its cargo, rustc and apt-get are stand-ins, which record how they were called.
mkdir -p checkout/tests path
cp "$HERE/../run" checkout/tests
cp "$HERE/../../Cargo.toml" checkout
ln -s /usr/bin/* path
rm -f path/{cargo,rustc,rustup,apt-get,rsync,getfacl,setfacl}
install -m 666 /dev/null calls

stand_in() {
  printf '#!/bin/sh\n%s\n' "$2" > "path/$1"
  chmod 755 "path/$1"
}
stand_in cargo "echo cargo \$* >> $PWD/calls"
stand_in apt-get "[ \$1 = update ] || { echo apt-get \$* >> $PWD/calls; cd $PWD/path; ln -s true rsync; ln -s true getfacl; ln -s true setfacl; }"

# stops TEXT COMMAND...: under that command, tests/run calls nothing and says the text.
stops() {
  local status=0
  "${@:2}" env PATH="$PWD/path" checkout/tests/run 2> said || status=$?
  is 2 echo $status
  grep -qF -- "$1" said
  is '' cat calls
}

open_fuse_to_all
stops 'the PATH has none' as 65534
stand_in rustc 'echo rustc 1.9.0'
stops 'the PATH has 1.9.0' as 65534
stand_in rustc 'echo rustc 1.100.0'
stops 'getfacl setfacl rsync. Run: sudo apt-get install acl rsync' as 65534
is 2 grep -c . said

PATH=$PWD/path checkout/tests/run --test mount -- golden 2> /dev/null
is $'apt-get install -y -qq acl rsync\ncargo test --locked --test mount -- golden' cat calls

: > calls
stops SYS_ADMIN setpriv --bounding-set -sys_admin
chmod 600 /dev/fuse
stops 'chmod 666 /dev/fuse' as 65534
mount --bind calls /dev/fuse
stops 'modprobe fuse' env
