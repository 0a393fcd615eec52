# Prometheus alert rules for thinbd. List this file under rule_files, and scrape
# each server's --metrics address. A server that is down shows in your job's `up`.
groups:
  - name: thinbd
    rules:
      # These two need a capacity, from --capacity or a block device. For a file
      # without one, watch the host's file system instead.
      - alert: ThinbdSpaceLow
        expr: thinbd_volume_used_bytes / (thinbd_volume_capacity_bytes > 0) >= 0.8 and thinbd_volume_read_only == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has used {{ $value | humanizePercentage }} of its capacity. Trim the disk."

      - alert: ThinbdSpaceNearlyGone
        expr: thinbd_volume_used_bytes / (thinbd_volume_capacity_bytes > 0) >= 0.95 and thinbd_volume_read_only == 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has used {{ $value | humanizePercentage }} of its capacity. Trim the disk now."

      - alert: ThinbdOutOfSpace
        expr: sum without (command, error) (increase(thinbd_nbd_request_errors_total{error="ENOSPC"}[5m])) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} refuses writes for lack of space. Make room before any repair, as operations.md says."

      # EINVAL and EPERM are a client's mistakes, and ENOTSUP only declines a FAST_ZERO.
      - alert: ThinbdIOErrors
        expr: sum without (command, error) (increase(thinbd_nbd_request_errors_total{error="EIO"}[5m])) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} gives its clients I/O errors. Its log has the cause."

      - alert: ThinbdVolumeFailed
        expr: thinbd_volume_failed == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} takes no more writes. `thinbd status` says why."

      - alert: ThinbdMapDamaged
        expr: thinbd_map_damaged_reads_total > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has a damaged map. Stop the server and run `thinbd check`."

      # The limit is four times the default --dirty-age. Raise them together.
      - alert: ThinbdWriteBackStuck
        expr: thinbd_cache_oldest_dirty_age_seconds > 120
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot write back its map in time. Look at the backing store."

      # A nearly idle disk may miss every time, and a larger cache cannot help if the map fits.
      - alert: ThinbdMissRatioHigh
        expr: |
          rate(thinbd_cache_misses_total[5m]) / (rate(thinbd_cache_hits_total[5m]) + rate(thinbd_cache_misses_total[5m])) > 0.2
            and rate(thinbd_cache_misses_total[5m]) > 50
            and thinbd_map_size_bytes > thinbd_cache_size_bytes
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} misses its cache on {{ $value | humanizePercentage }} of lookups. Run `thinbd cache advise`."
