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
          summary: "{{ $labels.instance }} has used {{ $value | humanizePercentage }} of its capacity. Trim a disk, delete a snapshot, or raise that with `thinbd capacity`."

      - alert: ThinbdSpaceNearlyGone
        expr: thinbd_volume_used_bytes / (thinbd_volume_capacity_bytes > 0) >= 0.95 and thinbd_volume_read_only == 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has used {{ $value | humanizePercentage }} of its capacity. Trim a disk or delete a snapshot now, or raise that with `thinbd capacity`."

      # Writes have been refused, or would be: by the capacity, a full host, a quota or a limit on the file's length.
      - alert: ThinbdOutOfSpace
        expr: |
          sum without (command, error) (increase(thinbd_nbd_request_errors_total{error="ENOSPC"}[5m])) > 0
            or sum without (cause) (thinbd_volume_problem{cause="no_space"}) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no space for new data. Make room before any repair; `thinbd status` says how."

      - alert: ThinbdWritesWaiting
        expr: thinbd_nbd_waiting_writes > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has writes that wait for space. Make room before --full-wait runs out; `thinbd status` says how."

      - alert: ThinbdNamesNearLimit
        expr: thinbd_volume_disks + thinbd_volume_snapshots >= 0.9 * 150000 and thinbd_volume_read_only == 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} disks and snapshots, and the limit is 150000. Delete some; `thinbd list` shows them."

      # Connections that are still in the handshake count towards the limit too, but not in the metric.
      - alert: ThinbdConnectionsNearLimit
        expr: thinbd_nbd_connections >= 0.9 * 512
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} connections, and the limit is 512. `thinbd status --json` lists them."

      # A delete makes progress if it frees data or if it ends, since a snapshot may have no data of its own.
      # It can do neither while it reads a large map, hence the hour. A read-only server never frees anything,
      # and a failed volume has an alert of its own.
      - alert: ThinbdDeleteStuck
        expr: |
          thinbd_volume_deleting > 0
            and resets(thinbd_volume_deleting[5m]) == 0
            and changes(thinbd_volume_freed_bytes_total[5m]) == 0
            and thinbd_volume_read_only == 0
            and thinbd_volume_failed == 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has a delete that has freed nothing for an hour. Look at its log and at the host."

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
          summary: "{{ $labels.instance }} has a damaged map. Detach its clients, stop it and run `thinbd check`."

      - alert: ThinbdFileMisplaced
        expr: thinbd_volume_problem{cause="misplaced"} == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} serves a file that was deleted, moved or replaced. Do not stop it before you have read 'A deleted or moved file' in operations.md."

      - alert: ThinbdHostFailing
        expr: thinbd_volume_problem{cause="io_error"} == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot read or write its volume. Look at the kernel log."

      - alert: ThinbdChangesMissing
        expr: thinbd_volume_problem{cause="changes_missing"} == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} serves a disk that lacks some flushed changes. `thinbd check --help` shows how to copy off the rest."

      - alert: ThinbdCacheResizeFailed
        expr: thinbd_volume_problem{cause="resize_failed"} == 1
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} could not resize its cache. `thinbd status` says why."

      - alert: ThinbdLogDropsLines
        expr: increase(thinbd_log_dropped_lines_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} drops lines of its log. Look at the program that reads it."

      # The limit is four times the default --dirty-age. Raise them together.
      - alert: ThinbdWriteBackStuck
        expr: thinbd_cache_oldest_dirty_age_seconds > 120
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot write back its map in time. Look at the host."

      # A nearly idle disk may miss every time, and a larger cache cannot help if the map fits.
      - alert: ThinbdMissRatioHigh
        expr: |
          rate(thinbd_cache_misses_total[5m]) / (rate(thinbd_cache_hits_total[5m]) + rate(thinbd_cache_misses_total[5m])) > 0.2
            and rate(thinbd_cache_misses_total[5m]) > 50
            and thinbd_map_all_size_bytes > thinbd_cache_size_bytes
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} misses its cache on {{ $value | humanizePercentage }} of lookups. Run `thinbd cache advise`."

      # A backup misses all the time, so this waits longer than the alert for the map's cache.
      - alert: ThinbdDataCacheTooSmall
        expr: |
          thinbd_data_cache_advice_recommended_bytes > 2 * thinbd_data_cache_size_bytes
            and rate(thinbd_data_cache_misses_total[5m]) > 50
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} would miss less with a much larger data cache. Run `thinbd cache advise --data`."
