#!/bin/bash
# Guest script for scripts/nbd-guest: check the kernel's version, attach the
# export, and copy its first MiB over its second.
#
# Usage: attach.sh KERNEL_VERSION
set -euo pipefail
dev=/dev/nbd0

uname -r
[[ $(uname -r) == "$1".* ]]
nbd-client "$NBD_HOST" "$NBD_PORT" $dev -name default
dd if=$dev of=$dev bs=1M count=1 seek=1 conv=notrunc,fsync
nbd-client -d $dev
