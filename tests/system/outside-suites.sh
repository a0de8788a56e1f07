varvefs mount --create 1G -o allow_other,suid,dev v.img m
"$HERE/posix-suites" m
varvefs umount m
fsck-varvefs -n v.img
