# Cases for `promtool test rules`. Each instance is named for what it shows.
rule_files:
  - ../../../../configs/alerts.yml
tests:
  - name: space
    interval: 1m
    input_series:
      - {series: 'thinbd_volume_used_bytes{instance="roomy"}', values: 79x10}
      - {series: 'thinbd_volume_capacity_bytes{instance="roomy"}', values: 100x10}
      - {series: 'thinbd_volume_read_only{instance="roomy"}', values: 0x10}
      - {series: 'thinbd_volume_used_bytes{instance="low"}', values: 80x10}
      - {series: 'thinbd_volume_capacity_bytes{instance="low"}', values: 100x10}
      - {series: 'thinbd_volume_read_only{instance="low"}', values: 0x10}
      - {series: 'thinbd_volume_used_bytes{instance="full"}', values: 95x10}
      - {series: 'thinbd_volume_capacity_bytes{instance="full"}', values: 100x10}
      - {series: 'thinbd_volume_read_only{instance="full"}', values: 0x10}
      - {series: 'thinbd_volume_used_bytes{instance="uncapped"}', values: 95x10}
      - {series: 'thinbd_volume_capacity_bytes{instance="uncapped"}', values: 0x10}
      - {series: 'thinbd_volume_read_only{instance="uncapped"}', values: 0x10}
      - {series: 'thinbd_volume_used_bytes{instance="read-only"}', values: 95x10}
      - {series: 'thinbd_volume_capacity_bytes{instance="read-only"}', values: 100x10}
      - {series: 'thinbd_volume_read_only{instance="read-only"}', values: 1x10}
    alert_rule_test:
      - {alertname: ThinbdSpaceLow, eval_time: 4m, exp_alerts: []}
      - alertname: ThinbdSpaceLow
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: low, severity: warning}
            exp_annotations: {summary: "low has used 80% of its capacity. Trim a disk, delete a snapshot, or raise that with `thinbd capacity`."}
          - exp_labels: {instance: full, severity: warning}
            exp_annotations: {summary: "full has used 95% of its capacity. Trim a disk, delete a snapshot, or raise that with `thinbd capacity`."}
      - alertname: ThinbdSpaceNearlyGone
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: full, severity: critical}
            exp_annotations: {summary: "full has used 95% of its capacity. Trim a disk or delete a snapshot now, or raise that with `thinbd capacity`."}
  - name: names
    interval: 1m
    input_series:
      - {series: 'thinbd_volume_disks{instance="crowded"}', values: 5000x3}
      - {series: 'thinbd_volume_snapshots{instance="crowded"}', values: 129999 130000 130000 100}
      - {series: 'thinbd_volume_read_only{instance="crowded"}', values: 0x3}
      - {series: 'thinbd_volume_disks{instance="read-only"}', values: 5000x3}
      - {series: 'thinbd_volume_snapshots{instance="read-only"}', values: 145000x3}
      - {series: 'thinbd_volume_read_only{instance="read-only"}', values: 1x3}
    alert_rule_test:
      - {alertname: ThinbdNamesNearLimit, eval_time: 0m, exp_alerts: []}
      - alertname: ThinbdNamesNearLimit
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: crowded, severity: warning}
            exp_annotations: {summary: "crowded has 135000 disks and snapshots, and the limit is 150000. Delete some; `thinbd list` shows them."}
      - {alertname: ThinbdNamesNearLimit, eval_time: 3m, exp_alerts: []}
  - name: connections
    interval: 1m
    input_series:
      - {series: 'thinbd_nbd_connections{instance="crowded"}', values: 461x10}
      - {series: 'thinbd_nbd_connections{instance="busy"}', values: 460x10}
      - {series: 'thinbd_nbd_connections{instance="burst"}', values: 0 512 512 512 100x7}
    alert_rule_test:
      - {alertname: ThinbdConnectionsNearLimit, eval_time: 3m, exp_alerts: []}
      - alertname: ThinbdConnectionsNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: crowded, severity: warning}
            exp_annotations: {summary: "crowded has 461 connections, and the limit is 512. `thinbd status --json` lists them."}
  - name: deletes
    interval: 1m
    input_series:
      - {series: 'thinbd_volume_deleting{instance="stuck"}', values: 1x70 0x10}
      - {series: 'thinbd_volume_freed_bytes_total{instance="stuck"}', values: 7x80}
      - {series: 'thinbd_volume_read_only{instance="stuck"}', values: 0x80}
      - {series: 'thinbd_volume_failed{instance="stuck"}', values: 0x80}
      - {series: 'thinbd_volume_deleting{instance="stuck-with-a-growing-queue"}', values: 1+1x70 0x10}
      - {series: 'thinbd_volume_freed_bytes_total{instance="stuck-with-a-growing-queue"}', values: 7x80}
      - {series: 'thinbd_volume_read_only{instance="stuck-with-a-growing-queue"}', values: 0x80}
      - {series: 'thinbd_volume_failed{instance="stuck-with-a-growing-queue"}', values: 0x80}
      - {series: 'thinbd_volume_deleting{instance="idle"}', values: 0x80}
      - {series: 'thinbd_volume_freed_bytes_total{instance="idle"}', values: 7x80}
      - {series: 'thinbd_volume_read_only{instance="idle"}', values: 0x80}
      - {series: 'thinbd_volume_failed{instance="idle"}', values: 0x80}
      - {series: 'thinbd_volume_deleting{instance="freeing"}', values: 1x80}
      - {series: 'thinbd_volume_freed_bytes_total{instance="freeing"}', values: 0+4096x80}
      - {series: 'thinbd_volume_read_only{instance="freeing"}', values: 0x80}
      - {series: 'thinbd_volume_failed{instance="freeing"}', values: 0x80}
      - {series: 'thinbd_volume_deleting{instance="freeing-now-and-then"}', values: 1x80}
      - {series: 'thinbd_volume_freed_bytes_total{instance="freeing-now-and-then"}', values: 0x40 4096x40}
      - {series: 'thinbd_volume_read_only{instance="freeing-now-and-then"}', values: 0x80}
      - {series: 'thinbd_volume_failed{instance="freeing-now-and-then"}', values: 0x80}
      - {series: 'thinbd_volume_deleting{instance="snapshots-without-data"}', values: 100-1x80}
      - {series: 'thinbd_volume_freed_bytes_total{instance="snapshots-without-data"}', values: 0x80}
      - {series: 'thinbd_volume_read_only{instance="snapshots-without-data"}', values: 0x80}
      - {series: 'thinbd_volume_failed{instance="snapshots-without-data"}', values: 0x80}
      - {series: 'thinbd_volume_deleting{instance="read-only"}', values: 1x80}
      - {series: 'thinbd_volume_freed_bytes_total{instance="read-only"}', values: 0x80}
      - {series: 'thinbd_volume_read_only{instance="read-only"}', values: 1x80}
      - {series: 'thinbd_volume_failed{instance="read-only"}', values: 0x80}
      - {series: 'thinbd_volume_deleting{instance="failed"}', values: 1x80}
      - {series: 'thinbd_volume_freed_bytes_total{instance="failed"}', values: 0x80}
      - {series: 'thinbd_volume_read_only{instance="failed"}', values: 0x80}
      - {series: 'thinbd_volume_failed{instance="failed"}', values: 1x80}
    alert_rule_test:
      - {alertname: ThinbdDeleteStuck, eval_time: 59m, exp_alerts: []}
      - alertname: ThinbdDeleteStuck
        eval_time: 65m
        exp_alerts:
          - exp_labels: {instance: stuck, severity: warning}
            exp_annotations: {summary: "stuck has a delete that has freed nothing for an hour. Look at its log and at the host."}
          - exp_labels: {instance: stuck-with-a-growing-queue, severity: warning}
            exp_annotations: {summary: "stuck-with-a-growing-queue has a delete that has freed nothing for an hour. Look at its log and at the host."}
      - {alertname: ThinbdDeleteStuck, eval_time: 75m, exp_alerts: []}
  - name: errors
    interval: 1m
    input_series:
      - {series: 'thinbd_nbd_request_errors_total{instance="broken",command="read",error="EIO"}', values: 0 0 0 1x20}
      - {series: 'thinbd_nbd_request_errors_total{instance="broken",command="write",error="EIO"}', values: 0 0 0 1x20}
      - {series: 'thinbd_nbd_request_errors_total{instance="full",command="write",error="ENOSPC"}', values: 0 0 0 1x20}
      - {series: 'thinbd_nbd_request_errors_total{instance="sound",command="write_zeroes",error="ENOTSUP"}', values: 0+100x20}
      - {series: 'thinbd_nbd_request_errors_total{instance="sound",command="read",error="EINVAL"}', values: 0+100x20}
      - {series: 'thinbd_nbd_request_errors_total{instance="sound",command="write",error="EPERM"}', values: 0+100x20}
    alert_rule_test:
      - {alertname: ThinbdIOErrors, eval_time: 2m, exp_alerts: []}
      - alertname: ThinbdIOErrors
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: broken, severity: critical}
            exp_annotations: {summary: "broken gives its clients I/O errors. Its log has the cause."}
      - {alertname: ThinbdIOErrors, eval_time: 10m, exp_alerts: []}
      - {alertname: ThinbdOutOfSpace, eval_time: 2m, exp_alerts: []}
      - alertname: ThinbdOutOfSpace
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: full, severity: critical}
            exp_annotations: {summary: "full has no space for new data. Make room before any repair; `thinbd status` says how."}
      - {alertname: ThinbdOutOfSpace, eval_time: 10m, exp_alerts: []}
  - name: failure and damage
    interval: 1m
    input_series:
      - {series: 'thinbd_volume_failed{instance="broken"}', values: 0 0 1}
      - {series: 'thinbd_map_damaged_reads_total{instance="broken"}', values: 0 0 1}
    alert_rule_test:
      - {alertname: ThinbdVolumeFailed, eval_time: 1m, exp_alerts: []}
      - alertname: ThinbdVolumeFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: broken, severity: critical}
            exp_annotations: {summary: "broken takes no more writes. `thinbd status` says why."}
      - {alertname: ThinbdMapDamaged, eval_time: 1m, exp_alerts: []}
      - alertname: ThinbdMapDamaged
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: broken, severity: critical}
            exp_annotations: {summary: "broken has a damaged map. Detach its clients, stop it and run `thinbd check`."}
  - name: problems that begin and end
    interval: 1m
    input_series:
      - {series: 'thinbd_volume_problem{instance="misplaced",cause="misplaced"}', values: 0 0 1 0x10}
      - {series: 'thinbd_volume_problem{instance="io_error",cause="io_error"}', values: 0 0 1 0x10}
      - {series: 'thinbd_volume_problem{instance="changes_missing",cause="changes_missing"}', values: 0 0 1 0x10}
      - {series: 'thinbd_volume_problem{instance="resize_failed",cause="resize_failed"}', values: 0 0 1 0x10}
      - {series: 'thinbd_volume_problem{instance="no_space",cause="no_space"}', values: 0 0 1 0x10}
      - {series: 'thinbd_nbd_waiting_writes{instance="waiting"}', values: 0 0 3 0x10}
      - {series: 'thinbd_log_dropped_lines_total{instance="unread"}', values: 0 0 7x10}
    alert_rule_test:
      - {alertname: ThinbdFileMisplaced, eval_time: 1m, exp_alerts: []}
      - alertname: ThinbdFileMisplaced
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: misplaced, cause: misplaced, severity: critical}
            exp_annotations: {summary: "misplaced serves a file that was deleted, moved or replaced. Do not stop it before you have read 'A deleted or moved file' in operations.md."}
      - {alertname: ThinbdFileMisplaced, eval_time: 9m, exp_alerts: []}
      - {alertname: ThinbdHostFailing, eval_time: 1m, exp_alerts: []}
      - alertname: ThinbdHostFailing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: io_error, cause: io_error, severity: critical}
            exp_annotations: {summary: "io_error cannot read or write its volume. Look at the kernel log."}
      - {alertname: ThinbdHostFailing, eval_time: 9m, exp_alerts: []}
      - {alertname: ThinbdChangesMissing, eval_time: 1m, exp_alerts: []}
      - alertname: ThinbdChangesMissing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: changes_missing, cause: changes_missing, severity: critical}
            exp_annotations: {summary: "changes_missing serves a disk that lacks some flushed changes. `thinbd check --help` shows how to copy off the rest."}
      - {alertname: ThinbdChangesMissing, eval_time: 9m, exp_alerts: []}
      - {alertname: ThinbdCacheResizeFailed, eval_time: 1m, exp_alerts: []}
      - alertname: ThinbdCacheResizeFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: resize_failed, cause: resize_failed, severity: warning}
            exp_annotations: {summary: "resize_failed could not resize its cache. `thinbd status` says why."}
      - {alertname: ThinbdCacheResizeFailed, eval_time: 9m, exp_alerts: []}
      - {alertname: ThinbdOutOfSpace, eval_time: 1m, exp_alerts: []}
      - alertname: ThinbdOutOfSpace
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: no_space, severity: critical}
            exp_annotations: {summary: "no_space has no space for new data. Make room before any repair; `thinbd status` says how."}
      - {alertname: ThinbdOutOfSpace, eval_time: 9m, exp_alerts: []}
      - {alertname: ThinbdWritesWaiting, eval_time: 1m, exp_alerts: []}
      - alertname: ThinbdWritesWaiting
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: waiting, severity: critical}
            exp_annotations: {summary: "waiting has writes that wait for space. Make room before --full-wait runs out; `thinbd status` says how."}
      - {alertname: ThinbdWritesWaiting, eval_time: 9m, exp_alerts: []}
      - {alertname: ThinbdLogDropsLines, eval_time: 1m, exp_alerts: []}
      - alertname: ThinbdLogDropsLines
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: unread, severity: warning}
            exp_annotations: {summary: "unread drops lines of its log. Look at the program that reads it."}
      - {alertname: ThinbdLogDropsLines, eval_time: 9m, exp_alerts: []}
  - name: write-back
    interval: 1m
    input_series:
      - {series: 'thinbd_cache_oldest_dirty_age_seconds{instance="stuck"}', values: 0+60x10}
      - {series: 'thinbd_cache_oldest_dirty_age_seconds{instance="busy"}', values: 30x10}
      - {series: 'thinbd_cache_oldest_dirty_age_seconds{instance="hiccup"}', values: 0 0 10 70 130 0}
    alert_rule_test:
      - {alertname: ThinbdWriteBackStuck, eval_time: 4m, exp_alerts: []}
      - alertname: ThinbdWriteBackStuck
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: stuck, severity: warning}
            exp_annotations: {summary: "stuck cannot write back its map in time. Look at the host."}
  - name: miss ratio
    interval: 1m
    input_series:
      - {series: 'thinbd_cache_hits_total{instance="thrashing"}', values: 0+6000x30}
      - {series: 'thinbd_cache_misses_total{instance="thrashing"}', values: 0+6000x30}
      - {series: 'thinbd_map_all_size_bytes{instance="thrashing"}', values: 200x30}
      - {series: 'thinbd_cache_size_bytes{instance="thrashing"}', values: 100x30}
      - {series: 'thinbd_cache_hits_total{instance="hitting"}', values: 0+60000x30}
      - {series: 'thinbd_cache_misses_total{instance="hitting"}', values: 0+6000x30}
      - {series: 'thinbd_map_all_size_bytes{instance="hitting"}', values: 200x30}
      - {series: 'thinbd_cache_size_bytes{instance="hitting"}', values: 100x30}
      - {series: 'thinbd_cache_hits_total{instance="idle"}', values: 0+0x30}
      - {series: 'thinbd_cache_misses_total{instance="idle"}', values: 0+60x30}
      - {series: 'thinbd_map_all_size_bytes{instance="idle"}', values: 200x30}
      - {series: 'thinbd_cache_size_bytes{instance="idle"}', values: 100x30}
      - {series: 'thinbd_cache_hits_total{instance="warming"}', values: 0+6000x30}
      - {series: 'thinbd_cache_misses_total{instance="warming"}', values: 0+6000x30}
      - {series: 'thinbd_map_all_size_bytes{instance="warming"}', values: 50x30}
      - {series: 'thinbd_cache_size_bytes{instance="warming"}', values: 100x30}
    alert_rule_test:
      - {alertname: ThinbdMissRatioHigh, eval_time: 10m, exp_alerts: []}
      - alertname: ThinbdMissRatioHigh
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: thrashing, severity: warning}
            exp_annotations: {summary: "thrashing misses its cache on 50% of lookups. Run `thinbd cache advise`."}
  - name: data cache
    interval: 1m
    input_series:
      - {series: 'thinbd_data_cache_advice_recommended_bytes{instance="small"}', values: 400x90}
      - {series: 'thinbd_data_cache_size_bytes{instance="small"}', values: 100x90}
      - {series: 'thinbd_data_cache_misses_total{instance="small"}', values: 0+6000x90}
      - {series: 'thinbd_data_cache_advice_recommended_bytes{instance="scanning"}', values: 100x90}
      - {series: 'thinbd_data_cache_size_bytes{instance="scanning"}', values: 100x90}
      - {series: 'thinbd_data_cache_misses_total{instance="scanning"}', values: 0+6000x90}
      - {series: 'thinbd_data_cache_advice_recommended_bytes{instance="idle"}', values: 400x90}
      - {series: 'thinbd_data_cache_size_bytes{instance="idle"}', values: 100x90}
      - {series: 'thinbd_data_cache_misses_total{instance="idle"}', values: 0+60x90}
    alert_rule_test:
      - {alertname: ThinbdDataCacheTooSmall, eval_time: 30m, exp_alerts: []}
      - alertname: ThinbdDataCacheTooSmall
        eval_time: 80m
        exp_alerts:
          - exp_labels: {instance: small, severity: warning}
            exp_annotations: {summary: "small would miss less with a much larger data cache. Run `thinbd cache advise --data`."}
