#!/bin/bash
# Guest script for scripts/nbd-guest: run /tour, which has the commands of docs/tour.md.
set -euo pipefail
printf '#!/bin/sh\nexec "$@"\n' >/usr/bin/sudo # the guest has only root
chmod +x /usr/bin/sudo
mkdir /tmp/tour
cd /tmp/tour
echo "== the tour"
bash /tour
