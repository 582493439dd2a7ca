# Prometheus rules. Scrape every node or certifier as job "onecopy", with ONECOPY_READ_TOKEN.
groups:
  - name: onecopy
    rules:
      - alert: OnecopyHasNoLeader
        expr: max(onecopy_leader) == 0 or absent(onecopy_leader)
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "No certifier leads, so nothing can commit." }
      - alert: OnecopyHasNoReplica
        expr: max(onecopy_leader) == 1 unless on () onecopy_replica_state{state="serving"}
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "No replica serves." }
      - alert: OnecopyReplicasDiffer
        expr: onecopy_verify_differences > 0
        labels: { severity: critical }
        annotations: { summary: "The last verification found differences: see GET /v1/events." }
      - alert: OnecopyProcessIsDown
        expr: up{job="onecopy"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          {
            summary: "{{ $labels.instance }} does not answer. The loss of another machine may stop the cluster.",
          }
      - alert: OnecopyReplicaIsOutOfService
        expr: max by (replica) (onecopy_replica_state{state=~"offline|failed|lagging|catching-up"})
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Replica {{ $labels.replica }} has not served for 5 minutes." }
      - alert: OnecopyClientsSeeAborts
        expr: rate(onecopy_client_aborts_total[5m]) > 0.05 * rate(onecopy_commits_total[5m])
        for: 15m
        labels: { severity: warning }
        annotations:
          { summary: "Clients get 40001 for more than 1 commit in 20. The dashboard says on which tables." }
      - alert: OnecopyBackupIsOld
        expr: time() - max(onecopy_last_backup_timestamp_seconds) > 25 * 3600
        labels: { severity: warning }
        annotations: { summary: "The last backup is more than a day old." }
