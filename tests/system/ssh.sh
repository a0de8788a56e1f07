# A standby through a real sshd, which listens on loopback for this test alone.

port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
ssh-keygen -q -t ed25519 -N '' -f host-key
ssh-keygen -q -t ed25519 -N '' -f user-key
echo "[127.0.0.1]:$port $(cat host-key.pub)" > known-hosts
mount -t tmpfs tmpfs /run && mkdir /run/sshd
/usr/sbin/sshd -D -e -f /dev/null -h "$PWD/host-key" -o "ListenAddress=127.0.0.1:$port" -o PidFile=none -o StrictModes=no \
  -o "AuthorizedKeysFile=$PWD/user-key.pub" -o PasswordAuthentication=no -o UsePAM=yes 2> sshd.log &
servers=($!)
until (: < "/dev/tcp/127.0.0.1/$port") 2> /dev/null; do kill -0 "${servers[0]}" && sleep 0.1; done

ssh="ssh -F none -p $port -i user-key -o BatchMode=yes -o IdentitiesOnly=yes -o UserKnownHostsFile=known-hosts root@127.0.0.1"
echo secret > passphrase
mkfs-varvefs -q --size 256M --encrypt --passphrase-file passphrase v.img
mkdir m
varvefs mount -f --passphrase-file passphrase -o log=log,standby_required \
  --standby "$ssh $(command -v varvefs) standby $PWD/standby.img" v.img m &
servers+=($!)
until varvefs sync m 2> /dev/null; do kill -0 "${servers[1]}" && sleep 0.1; done
head -c 50M /dev/urandom > original
dd if=original of=m/file conv=fsync bs=1M status=none
kill -9 "${servers[1]}" && wait "${servers[1]}" 2> /dev/null || true

[[ $(varvefs promote standby.img) == *'it was caught up'* ]]
fsck-varvefs -n --passphrase-file passphrase standby.img > /dev/null
varvefs mount --passphrase-file passphrase standby.img m
cmp original m/file
varvefs umount m
