#!/bin/bash
# Guest script for scripts/upgrade-check: set up a disk as the manual of old.deb
# says, and upgrade to new.deb as its manual says. Both packages are in /root.
# The stages run in this order, and the guest reboots between them.
#
# Usage: upgrade.sh upgrade|new_units|old_units
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'fail "line $LINENO: $BASH_COMMAND"' ERR
cd /root

new_format=2
volume=/var/lib/thinbd/disk.img
idle_volume=/var/lib/thinbd/idle.img

step() { echo "-- $*"; }

fail() {
	journalctl --boot --lines 30 >&2
	echo "FAIL: $*" >&2
	exit 1
}

# expect WHAT GOT WANT
expect() {
	[[ $2 == "$3" ]] || fail "$1 is \"$2\" instead of \"$3\""
	echo "$1: $2"
}

# refused TEXT COMMAND... expects COMMAND to say TEXT and end with status 1.
refused() {
	local output status=0
	output=$(timeout 60 "${@:2}" 2>&1) || status=$?
	printf '$ %s\n%s\n' "${*:2}" "$output"
	[[ $status == 1 && $output == *"$1"* ]] || fail "got status $status; want 1 and \"$1\""
}

# follow old|new PAGE TEXT runs the block of commands that has TEXT in it, from
# that page of that package's manual.
follow() {
	local commands
	commands=$(awk -v text="$3" '
		/^```/ { if (inside && index(block, text)) { printf "%s", block; found++ } inside = /sh$/; block = ""; next }
		{ block = block $0 "\n" }
		END { exit found != 1 }' "/root/$1/usr/share/doc/thinbd/docs/$2") ||
		fail "the $1 $2 must have one block of commands with \"$3\""
	bash -euxc "$commands"
}

format_of() { thinbd info "$1" | awk '$1 == "Format:" { print $3 }'; }

# server_of INSTANCE prints which package's program that instance is running.
server_of() {
	local pid package
	pid=$(systemctl show --property MainPID --value "thinbd@$1.service")
	for package in old new; do
		if cmp -s "/proc/$pid/exe" $package/usr/bin/thinbd; then echo $package; fi
	done
}

mount_disk() { systemctl start mnt-disk.mount; }

# The device may stay attached for a moment after its unit has stopped.
detach_disk() {
	systemctl stop mnt-disk.mount nbd@nbd0.service
	while [[ -e /sys/block/nbd0/pid ]]; do sleep 0.1; done
}

stop_server() {
	detach_disk
	systemctl stop thinbd@disk.socket thinbd@disk.service
}

# add_files NAME writes a new folder to the disk, and its checksums to /root/sums.
add_files() {
	mkdir -p sums "/mnt/disk/$1"
	cp -r /usr/share/doc/thinbd/{docs,examples} "/mnt/disk/$1"
	head -c 8M /dev/urandom >"/mnt/disk/$1/random"
	(cd /mnt/disk && find "$1" -type f -exec sha256sum {} +) >"sums/$1"
}

# verify_files MOUNT [NAME] reads those files, or all, from the server again.
verify_files() {
	local sums=(/root/sums/*)
	[[ ! ${2:-} ]] || sums=("/root/sums/$2")
	sync
	echo 3 >/proc/sys/vm/drop_caches
	(cd "$1" && sha256sum --quiet --strict --check "${sums[@]}")
	echo "$1: $(cat "${sums[@]}" | wc -l) files are intact"
}

# verify_disk checks the files and their file system, and leaves it mounted.
verify_disk() {
	verify_files /mnt/disk "$@"
	systemctl stop mnt-disk.mount
	e2fsck -fn /dev/nbd0
	mount_disk
}

# verify_boot UNIT_FOLDER expects that the boot alone has mounted the disk.
verify_boot() {
	local log
	timeout 120 sh -c 'until mountpoint -q /mnt/disk; do sleep 1; done'
	expect "the server" "$(server_of disk)" new
	expect "its units" "$(systemctl show --property FragmentPath --value thinbd@disk.{service,socket} | xargs)" \
		"$1/thinbd@.service $1/thinbd@.socket"
	sha256sum --check settings.sums
	log=$(dmesg)
	[[ $log != *"(nbd0): recovery complete"* ]] || fail "the shutdown did not unmount the disk before it stopped the server"
	verify_disk
}

set_up_old_release() {
	step "serve and mount a disk as the old manual says"
	dpkg -i old.deb
	# Under emulation, it would take too long to make ext4 on the example's 1 TiB.
	sed -i 's/^size = .*/size = "2G"/' /usr/share/doc/thinbd/examples/thinbd.toml
	follow old configuration.md examples/thinbd.toml
	follow old configuration.md examples/nbdtab
	add_files first
	sha256sum /etc/thinbd/disk.toml /etc/nbdtab /etc/fstab /etc/systemd/system/nbd@nbd0.service.d/* >settings.sums
	format_of $volume | tee old.format

	step "serve a second volume, which has no client"
	printf 'file = "%s"\nsize = "1G"\n' $idle_volume >/etc/thinbd/idle.toml
	systemctl start thinbd@idle.service
}

upgrade_package() {
	step "copy the volume's file, to have a way back"
	stop_server
	(cd ${volume%/*} && follow new backup.md "disk.img copy.img")
	mount_disk

	step "upgrade the package, with the disk mounted"
	dpkg -i new.deb | tee dpkg.log
	expect "the server without a client" "$(server_of idle)" new
	expect "its format" "$(format_of $idle_volume)" $new_format
	expect "the server with nbd-client" "$(server_of disk)" old
	expect "its format" "$(format_of $volume)" "$(<old.format)"
	grep -q "then run: systemctl restart thinbd@disk.service" dpkg.log
	thinbd status $volume
	if [[ $(<old.format) == 1 ]]; then refused "the server is an older thinbd" thinbd snapshot $volume default@early; fi
	add_files before-restart

	step "unmount, detach and restart the server, as the package says"
	detach_disk
	systemctl restart thinbd@disk.service
	expect "the server" "$(server_of disk)" new
	expect "its format" "$(format_of $volume)" $new_format
	mount_disk
	verify_disk
}

# The disk and the clone each overwrite a file that the old release wrote.
use_snapshot_and_clone() {
	local device
	step "take a snapshot and a clone"
	systemctl stop mnt-disk.mount
	thinbd snapshot $volume default@upgraded
	thinbd clone $volume default@upgraded twin
	mount_disk
	head -c 8M /dev/urandom >random
	dd if=random of=/mnt/disk/before-restart/random bs=1M conv=notrunc,fsync status=none

	device=$(thinbd attach $volume twin)
	mount --mkdir "$device" /mnt/twin
	verify_files /mnt/twin
	dd if=random of=/mnt/twin/first/random bs=1M conv=notrunc,fsync status=none
	verify_files /mnt/disk first
	cmp random /mnt/twin/first/random
	cmp random /mnt/disk/before-restart/random
	umount /mnt/twin
	e2fsck -fn "$device"
	thinbd detach "$device"

	device=$(thinbd attach $volume default@upgraded)
	mount --mkdir -o ro "$device" /mnt/snapshot
	verify_files /mnt/snapshot
	umount /mnt/snapshot
	thinbd detach "$device"
	thinbd list $volume
	(cd /mnt/disk && find before-restart -type f -exec sha256sum {} +) >sums/before-restart
}

fingerprint() { echo "$(sha256sum <$volume | cut -c-64), modified $(stat -c %y $volume)"; }

go_back() {
	local before newer="written by a newer thinbd"
	stop_server
	thinbd check $volume
	dpkg -i old.deb
	if [[ $(<old.format) != "$new_format" ]]; then
		step "the old release refuses the volume, and leaves it untouched"
		before=$(fingerprint)
		refused "$newer" thinbd serve --config /etc/thinbd/disk.toml --unix /root/old.sock
		refused "$newer" thinbd info $volume
		refused "$newer" thinbd check $volume
		refused "$newer" thinbd grow $volume 3G
		expect "the volume" "$(fingerprint)" "$before"
	fi

	step "the old release serves the copy from before the upgrade"
	(cd ${volume%/*} && follow new backup.md "copy.img disk.img.new")
	mount_disk
	expect "the server" "$(server_of disk)" old
	verify_disk first
}

case $1 in
upgrade)
	dpkg-deb -x old.deb old
	dpkg-deb -x new.deb new
	set_up_old_release
	upgrade_package
	use_snapshot_and_clone
	;;
new_units)
	step "the old settings mount the disk at boot, with the package's units"
	verify_boot /lib/systemd/system
	add_files new-units
	cp old/lib/systemd/system/* /etc/systemd/system
	systemctl reenable thinbd@disk.service
	;;
old_units)
	step "the old settings mount the disk at boot, with copies of the old units"
	verify_boot /etc/systemd/system
	go_back
	;;
*) fail "there is no stage $1" ;;
esac
