#!/bin/bash
# Guest script for scripts/nbd-guest: put ext4 on the export "default" and fill it.
# While it is mounted and busy, the host makes the clones "left" and "right". Each
# must be sound once its journal is replayed, and all three must then go their own way.
#
# At "waiting: clone", it waits for a line of input.
set -euo pipefail
disks=(default left right)

mount_disk() { mount -t ext4 -o noinit_itable "/dev/nbd$1" "/mnt/$1"; }

attach() {
	nbd-client "$NBD_HOST" "$NBD_PORT" "/dev/nbd$1" -name "${disks[$1]}"
	mkdir "/mnt/$1"
}

# churn keeps the journal busy. A file gets its final name only once it is durable.
churn() {
	for ((n = 0; ; n++)); do
		[[ ! -e /tmp/stop ]] || return 0
		dd if=/tmp/default of=/mnt/0/churn/new bs=64k conv=fsync 2>/dev/null
		mv /mnt/0/churn/new "/mnt/0/churn/done$((n % 8))"
		echo $n >>/mnt/0/unsynced
	done
}

for disk in "${disks[@]}"; do head -c 262144 /dev/urandom >"/tmp/$disk"; done
(cd /usr/bin && md5sum ./*) >/tmp/sums

attach 0
mkfs.ext4 -qF -b 4096 -J size=8 /dev/nbd0
mount_disk 0
cp -r /usr/bin /mnt/0/files
head -c 262144 /dev/urandom >/mnt/0/own
mkdir /mnt/0/churn
sync
churn &
until [[ -e /mnt/0/churn/done7 ]]; do sleep 0.1; done
echo "waiting: clone"
read -r
touch /tmp/stop
wait $!

for i in 1 2; do
	attach $i
	mount_disk $i
	dmesg | grep "(nbd$i): recovery complete"
	for file in "/mnt/$i"/churn/done*; do cmp "$file" /tmp/default; done
	umount /mnt/$i
	e2fsck -fn /dev/nbd$i
	mount_disk $i
done

# Each overwrites the same shared blocks, and one trims what the others still need.
for i in 0 1 2; do dd if="/tmp/${disks[i]}" of=/mnt/$i/own bs=64k conv=notrunc,fsync; done
rm -r /mnt/1/files
sync
fstrim -v /mnt/1

for i in 0 1 2; do
	umount /mnt/$i
	e2fsck -fn /dev/nbd$i
	blockdev --flushbufs /dev/nbd$i
	mount_disk $i
	cmp /mnt/$i/own "/tmp/${disks[i]}"
	if ((i == 1)); then [[ ! -e /mnt/1/files ]]; else (cd /mnt/$i/files && md5sum -c /tmp/sums); fi
	umount /mnt/$i
	nbd-client -d /dev/nbd$i
done
echo PASS
