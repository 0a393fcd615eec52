#!/bin/bash
# Guest script for scripts/nbd-guest: ext4 stays mounted, under fio and a writer
# of fsynced files, while the host restarts the server. It overwrites the export.
#
# Usage: restarts.sh STEP...
#
# For each STEP it prints "waiting: STEP" and waits for a line of input. At the
# end it prints "found: WHAT" for each kind of harm, and "waiting: WHAT" after it.
set -euo pipefail

wait_for_host() {
	echo "waiting: $1"
	read -r
}

found() {
	echo "found: $2"
	wait_for_host "$1"
}

# write_file NAME writes random bytes past the page cache, and notes their checksum.
write_file() {
	head -c 65536 /dev/urandom >"/tmp/$1.data"
	dd if="/tmp/$1.data" of="/mnt/$1.$2" bs=64k oflag=direct status=none
	echo "$(md5sum <"/tmp/$1.data" | cut -c-32)  /mnt/$1.$2" >>/tmp/sums
}

write_synced_files() {
	local n
	for ((n = 0; ; n++)); do
		[[ ! -e /tmp/stop ]] || return 0
		write_file synced $n
		sync "/mnt/synced.$n"
		sleep 0.3
	done
}

# The rate keeps fio from running out of blocks that it has never written.
load() {
	fio --name=load --filename=/mnt/load --size=2G --rw=randwrite --bs=4k --direct=1 --ioengine=libaio \
		--iodepth=8 --verify=crc32c --verify_fatal=1 --eta=never "$@"
}

uname -r
dev=$(thinbd attach "nbd://$NBD_HOST:$NBD_PORT")
mkfs.ext4 -qF -b 4096 -J size=16 -N 16384 -E nodiscard "$dev"
mount -t ext4 -o noinit_itable "$dev" /mnt

load --rate_iops=,150 --verify_backlog=256 --verify_state_save=1 --trigger-file=/tmp/trigger >/tmp/fio.log 2>&1 &
fio=$!
until [[ -e /mnt/load ]] && (($(awk '{ print $5 }' "/sys/block/${dev#/dev/}/stat") > 400)); do sleep 0.2; done
write_synced_files &
writer=$!

round=0
for step; do
	# This file is written before the restart, and flushed only after it.
	write_file across $((++round))
	wait_for_host "$step"
	sync "/mnt/across.$round"
	sleep 0.5
done

touch /tmp/stop /tmp/trigger
wait $writer
wait $fio || found damage "fio failed: $(head -n 8 /tmp/fio.log)"
echo "the stall is the longest of these:"
grep -E '^ +(read|write):|^ +lat \(.sec\): min' /tmp/fio.log || true
umount /mnt

mount -t ext4 -o ro "$dev" /mnt
md5sum -cs /tmp/sums || found damage "$(md5sum -c /tmp/sums 2>&1 | tail -n 1)"
load --verify_only --verify_state_load=1 --verify_state_save=0 --readonly --rw=randread >/tmp/verify.log 2>&1 ||
	found damage "fio's second reading failed: $(head -n 8 /tmp/verify.log)"
grep -E '^ +read:' /tmp/verify.log || true
umount /mnt
e2fsck -fn "$dev" || found damage "e2fsck is not content"
if dmesg | grep -E 'I/O error|failed the device'; then found error "I/O errors"; fi
echo "$(wc -l </tmp/sums) files, $(dmesg | grep -c 'thinbd:.*connected again') reconnections in the kernel's log"
thinbd detach "$dev"
