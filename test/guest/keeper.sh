#!/bin/bash
# Guest script for scripts/nbd-guest: the life of devices from "thinbd attach". The
# thinbd servers run in the guest. The host's server is of another kind, and /pki
# has certificates.
set -Eeuo pipefail
trap 'echo "line $LINENO failed: $BASH_COMMAND"; tail -n 5 /tmp/server.log; dmesg | tail -n 15' ERR
export THINBD_RUNTIME_DIR=/run/thinbd
dev=/dev/nbd0

section() { echo "== $1 (at $SECONDS s)"; }

eventually() {
	local deadline=$((SECONDS + 120))
	until "$@"; do
		((SECONDS < deadline))
		sleep 0.1
	done
}

# refused TEXT COMMAND... demands exit status 1, and TEXT in the output.
refused() {
	local output status=0
	output=$(trap - ERR && "${@:2}" 2>&1) || status=$?
	echo "$output"
	[[ $status == 1 && $output == *"$1"* ]]
}

# serve FILE [FLAG...] listens on another port each time, unless a flag says otherwise.
serve() {
	: >/tmp/banner
	thinbd serve --listen 127.0.0.1:0 --cache 1M --cache-max 1M "$@" >/tmp/banner 2>/tmp/server.log &
	server=$!
	eventually grep -q Control: /tmp/banner
}

stop() { kill $server && wait $server; }
crash() { kill -9 $server && { wait $server 2>/dev/null || true; }; }

# keep ARGUMENT... starts a keeper in the foreground.
keep() {
	: >/tmp/path
	thinbd attach --foreground "$@" >/tmp/path 2>/tmp/keeper.log &
	keeper=$!
	eventually test -s /tmp/path
	[[ $(</tmp/path) == "$dev" ]]
}

kill_keeper() { kill -9 $keeper && { wait $keeper 2>/dev/null || true; }; }
mount_device() { mount -t ext4 -o noinit_itable $dev /mnt; }
write() { dd if=/dev/urandom of=/mnt/file bs=4k count=4 conv=fsync status=none; }
read_device() { dd if=$dev of=/dev/null bs=4k count=1 iflag=direct status=none; }
is_free() { [[ ! -e /sys/block/nbd0/pid ]]; }
in_flight() { [[ $(</sys/block/nbd0/inflight) == *[1-9]* ]]; }

# failed_because TEXT demands that the device has failed, and that the log and detach say why.
failed_because() {
	refused error read_device
	eventually eval "dmesg | grep \"thinbd: $dev: failed.*$1\""
	dmesg -c >/dev/null
	exec 7<&-
	[[ $(thinbd detach $dev) == *"$1"* ]]
	is_free
}

# hold ARGUMENT... attaches a disk, and keeps its device open.
hold() {
	[[ $(thinbd attach "$@") == "$dev" ]]
	exec 7<$dev
}

uname -r
section "attach and detach"
serve a.img --size 64M --metrics 127.0.0.1:0
rmmod nbd
refused "modprobe nbd" env PATH=/nowhere /usr/bin/thinbd attach a.img
[[ $(thinbd attach a.img) == "$dev" ]]
mkfs.ext4 -qF -b 4096 $dev
mount_device
refused "$dev is mounted on /mnt" thinbd detach $dev
refused "no such export" thinbd attach a.img missing
refused "attached already, as $dev" thinbd attach a.img
refused "attached already, as $dev" thinbd attach a.img --device /dev/nbd2
[[ $(thinbd attach a.img --read-only 2>&1) == *"$dev has this disk too"*/dev/nbd1 ]]
thinbd detach /dev/nbd1

section "another port, and a grow under the mount"
crash
serve a.img
while [[ ! -e /tmp/grown ]]; do write; done &
writer=$!
thinbd grow a.img 256M
resize2fs $dev
touch /tmp/grown
wait $writer
(($(stat -f -c %b /mnt) * 4096 > 200 << 20))
umount /mnt
thinbd detach $dev
is_free
(($(</sys/block/nbd0/queue/io_timeout) == 30000))
refused "is not attached" thinbd detach $dev

section "a snapshot, a second device and a partition"
thinbd add a.img parts --size 8M
thinbd snapshot a.img default@one
[[ $(thinbd attach a.img default@one) == "$dev" && $(</sys/block/nbd0/ro) == 1 ]]
[[ $(thinbd attach a.img parts) == /dev/nbd1 ]]
printf 'n\np\n1\n\n\nw\n' | fdisk /dev/nbd1 >/dev/null
mkfs.ext4 -qF -O ^has_journal /dev/nbd1p1
mount -t ext4 /dev/nbd1p1 /mnt
refused "/dev/nbd1p1 is mounted on /mnt" thinbd detach /dev/nbd1
umount /mnt
refused "/dev/nbd1 is open in" thinbd detach /dev/nbd1 8</dev/nbd1
thinbd detach /dev/nbd1
thinbd detach $dev

section "adoption"
keep a.img
mount_device
kill_keeper
write
keep a.img # its connection is alive
write
kill $keeper
wait $keeper
grep "left attached" /tmp/keeper.log
stop
write &
writer=$!
serve a.img
keep a.img --device $dev # its connection is dead
wait $writer
crash
serve a.img
write
umount /mnt
kill $keeper
wait $keeper
eventually is_free

section "neither keeper nor server, with a request in flight"
keep a.img --timeout 1s
mount_device
kill -STOP $server
(trap - ERR && write) &
writer=$!
eventually in_flight
kill_keeper
crash
if wait $writer; then false; fi
umount /mnt
thinbd detach $dev

section "timeout"
serve a.img
hold a.img --timeout 2s
stop
failed_because "did not come back within 2s"

section "a frozen server, with only a flush waiting"
serve a.img
hold a.img --timeout 1s
kill -STOP $server
refused error sync $dev
kill -CONT $server
failed_because "answered no request"
stop

section "a rollback"
serve a.img
hold a.img
stop
thinbd rollback a.img default@one
cp a.img older.img
serve a.img 7<&-
failed_because "rolled back"

section "a restored copy"
hold a.img
dd if=/dev/urandom of=$dev bs=4k seek=9000 count=1 conv=fsync status=none
stop
cp older.img a.img
serve a.img 7<&-
failed_because "copy"

section "a reboot of the server's host"
hold a.img
crash
rm "$THINBD_RUNTIME_DIR"/*.tail
serve a.img 7<&-
failed_because "host has restarted"

section "a reboot while there is no keeper"
keep a.img
exec 7<$dev
kill_keeper
crash
rm "$THINBD_RUNTIME_DIR"/*.tail
serve a.img --listen 127.0.0.1:10809 7<&-
refused "host has restarted" thinbd attach a.img
refused error read_device
exec 7<&-

section "another volume"
hold nbd://127.0.0.1
stop
serve b.img --size 64M --listen 127.0.0.1:10809 7<&-
failed_because "different disk"
stop

section "TLS"
tls=(--unix /tmp/tls.sock --tls-cert /pki/server-cert.pem --tls-key /pki/server-key.pem --tls-ca /pki/ca-cert.pem)
uri='nbds+unix:///?socket=tls.sock&tls-certificates=/pki'
serve b.img "${tls[@]}"
refused "--tls-certificates" thinbd attach b.img
keep "$uri"
mkfs.ext4 -qF -b 4096 $dev
mount_device
crash
serve b.img "${tls[@]}"
write
kill_keeper
[[ $(thinbd attach b.img --tls-certificates /pki) == "$dev" ]]
write
thinbd detach --force $dev
refused error write
umount /mnt
eventually is_free
stop

section "a server that is not thinbd"
hold "nbd://$NBD_HOST:$NBD_PORT"
echo written | dd of=$dev conv=fsync status=none
echo "waiting: stop"
read -r
failed_because "only a thinbd server"
section "done"
