# The links that the package makes, over this test's own view of /usr/sbin and /etc.
for folder in /usr/sbin /etc; do
  mkdir -p "layers$folder" && mount -t tmpfs tmpfs "layers$folder" && mkdir "layers$folder"/{upper,work}
  mount -t overlay overlay -o "lowerdir=$folder,upperdir=$PWD/layers$folder/upper,workdir=$PWD/layers$folder/work" $folder
done
sed -n 's|.*dest = "\(usr/sbin/[^"]*\)", link_name = "../bin/\([^"]*\)".*|\1 \2|p' "$HERE/../../Cargo.toml" |
  while read -r link program; do ln -sf "$(command -v "$program")" "/$link"; done
source "$HERE/habits"
