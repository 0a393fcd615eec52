#!/bin/bash
# Guest script for scripts/nbd-guest: the server dies with requests in flight,
# and the steps of docs/operations.md bring back all that was synced. It
# overwrites the export.
#
# At each step where the host has something to do, it prints "waiting: STEP" and
# waits for a line of input.
set -euo pipefail
dev=/dev/nbd0

wait_for_host() {
	echo "waiting: $1"
	read -r
}

attach() {
	until nbd-client "$NBD_HOST" "$NBD_PORT" $dev -name default; do sleep 1; done
}

writes_in_flight() {
	local writes
	read -r _ writes </sys/block/nbd0/inflight
	((writes > 0))
}

attach
mkfs.ext4 -qF -b 4096 -J size=8 $dev
mount -t ext4 -o noinit_itable $dev /mnt
head -c 1048576 /dev/urandom >/tmp/synced
cp /tmp/synced /mnt/synced
sync

wait_for_host pause
{ cp /tmp/synced /mnt/cut && sync; } &
until writes_in_flight; do sleep 0.1; done
wait_for_host crash

# Linux holds those requests, and so umount, until the device is detached.
nbd-client -d $dev
umount /mnt
attach
e2fsck -p $dev || (($? == 1))
mount -t ext4 -o noinit_itable $dev /mnt
cmp /tmp/synced /mnt/synced
umount /mnt
nbd-client -d $dev
echo PASS
