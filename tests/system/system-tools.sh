# The links that the package makes, over this test's own view of /usr/sbin and /etc.
overlay /usr/sbin /etc
sed -n 's|.*dest = "\(usr/sbin/[^"]*\)", link_name = "../bin/\([^"]*\)".*|\1 \2|p' "$HERE/../../Cargo.toml" |
  while read -r link program; do ln -sf "$(command -v "$program")" "/$link"; done
source "$HERE/habits"
