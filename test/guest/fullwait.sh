#!/bin/bash
# Guest script for scripts/nbd-guest: ext4 writes past the volume's capacity
# while the server makes such writes wait, and loses nothing once the capacity
# is raised. It overwrites the export.
#
# Usage: fullwait.sh MIB
#
# At each step where the host has something to do, it prints "waiting: STEP" and
# waits for a line of input.
set -euo pipefail
dev=/dev/nbd0

wait_for_host() {
	echo "waiting: $1"
	read -r
}

content() { for ((i = 0; i < mib; i++)); do echo /tmp/mebibyte; done | xargs cat; }

mib=$1
head -c 1048576 /dev/urandom >/tmp/mebibyte
nbd-client "$NBD_HOST" "$NBD_PORT" $dev -name default
mkfs.ext4 -qF -b 4096 -J size=8 $dev
mount -t ext4 -o noinit_itable,errors=remount-ro $dev /mnt

content | dd of=/mnt/file bs=1M conv=fsync &
wait_for_host full
wait $!

umount /mnt
e2fsck -fn $dev
mount -t ext4 -o ro $dev /mnt
content | cmp - /mnt/file
umount /mnt
if dmesg | grep -E 'I/O error|EXT4-fs error'; then exit 1; fi
nbd-client -d $dev
echo PASS
