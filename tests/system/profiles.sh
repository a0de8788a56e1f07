# The access table for every pair of profiles, for untrusted and trusted users.
varvefs mount --create 128M -o allow_other,log=log v.img m
profiles=()
for level in 0 1 2 3 4; do for compartments in "" +atomal +encrypted +atomal+encrypted; do profiles+=("$level$compartments"); done; done
umask 0
for n in "${!profiles[@]}"; do
  varvefs cif create "m/$n" --profile "${profiles[n]}" >/dev/null
  echo content > "m/$n/f"
  varvefs clearance set m $((2000 + n)) "${profiles[n]}"
  varvefs clearance set m $((3000 + n)) "${profiles[n]}" --trusted
done

python3 - <<'PYTHON'
import os

def dominates(a, b):
    return a // 4 >= b // 4 and b % 4 & ~(a % 4) == 0

def succeeds(uid, attempt):
    os.seteuid(uid)
    try:
        attempt()
        return True
    except PermissionError:
        return False
    finally:
        os.seteuid(0)

for cif in range(20):
    reads = [lambda: open(f"m/{cif}/f").read(), lambda: os.listdir(f"m/{cif}"), lambda: os.stat(f"m/{cif}/f")]
    writes = [lambda: open(f"m/{cif}/f", "a").close(), lambda: (os.mkdir(f"m/{cif}/d"), os.rmdir(f"m/{cif}/d")), lambda: os.truncate(f"m/{cif}/f", 8)]
    for user in range(20):
        for uid, trusted in ((2000 + user, False), (3000 + user, True)):
            may_read = dominates(user, cif)
            may_write = may_read and (trusted or dominates(cif, user))
            for attempts, expected in ((reads, may_read), (writes, may_write)):
                for number, attempt in enumerate(attempts):
                    assert succeeds(0, attempt)
                    assert succeeds(uid, attempt) == expected, (uid, cif, number, expected)
PYTHON
grep -q "cannot look up inode .* for uid 2000 (EACCES): the profile does not allow you to read it" log

# Lowering needs trust, and only the owner sets clearances.
chown 2012 m/12 && chown 3012 m/12/f
refused "to lower it" as 2012 varvefs cif set m/12 --profile confidential
refused "only root" as 3019 varvefs clearance set m 3019 4
refused "at or above its parent's" varvefs cif create m/12/low --profile restricted
chown 3012 m/12 && as 3012 varvefs cif set m/12 --profile confidential >/dev/null
is content as 2008 cat m/12/f

# Across profiles a file is copied, and only by someone who may write there.
refused "cross-device" ln m/8/f m/0/link
refused "Permission denied" as 2008 mv m/8/f m/0/moved
as 3008 mv m/8/f m/0/moved
is unclassified getfattr --only-values -n user.varve.profile m/0/moved
varvefs umount m
fsck-varvefs -n v.img
