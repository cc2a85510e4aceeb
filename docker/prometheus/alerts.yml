# Alerts on a scrape job named `systole`. docs/reference/metrics.md says what to do about each.
#   promtool test rules docker/prometheus/alerts.test.yml
groups:
  - name: systole-processes
    rules:
      # Service discovery drops a target that is gone, and `up` with it.
      - alert: SystoleAbsent
        expr: absent(up{job="systole"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Systole process answers

      - alert: SystoleDown
        expr: up{job="systole"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      # Each process has its own start time, even one that dies before it has counted anything. One that
      # dies before any scrape is SystoleDown. `serve` restarts a stream within itself, and counts that.
      - alert: SystoleRestarting
        expr: changes(systole_start_time_seconds[30m]) >= 3 or increase(systole_restarts_total[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} keeps restarting on {{ $labels.instance }}"

      - alert: SystoleNotReady
        expr: systole_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group }} is not ready on {{ $labels.instance }}"

  - name: systole-streams
    rules:
      - alert: SystoleBehind
        expr: max without (instance, pod) (systole_lag_seconds) > 300
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group }} is {{ $value | humanizeDuration }} behind"

      - alert: SystoleSourceDown
        expr: max without (instance, pod) (systole_source_down) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} cannot read {{ $labels.source }}"

      - alert: SystoleSinkDown
        expr: max without (instance, pod) (systole_sink_down) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} cannot write to {{ $labels.sink }}"

      - alert: SystoleCheckpointOld
        expr: max without (instance, pod) (systole_checkpoint_age_seconds) > 900
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group }} has had no checkpoint for {{ $value | humanizeDuration }}"

      # Only a running stream has a checkpoint's age, which leaves replays out.
      - alert: SystoleNoInput
        expr: |
          sum without (instance, pod) (rate(systole_records_read_total[5m])) == 0
            and max without (instance, pod) (systole_checkpoint_age_seconds)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} has read nothing for 15 minutes"

      - alert: SystoleDeadLetters
        expr: |
          (sum without (instance, pod, fate) (increase(systole_records_total{fate="dead_letter"}[10m])) >= 10)
            / sum without (instance, pod) (increase(systole_records_read_total[10m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the records of {{ $labels.group }} are dead letters"

  - name: systole-collectors
    rules:
      - alert: SystoleReportsRefused
        expr: |
          (sum without (instance, pod, outcome) (increase(systole_cmcd_requests_total{outcome!~"accepted|wrong_method"}[10m])) >= 10)
            / sum without (instance, pod, outcome) (increase(systole_cmcd_requests_total{outcome!="wrong_method"}[10m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} refuses {{ $value | humanizePercentage }} of players' requests"

  - name: systole-groups
    rules:
      # The job stops on it, so only `serve` goes on showing the gauge.
      - alert: SystoleSessionsSplit
        expr: max without (instance, pod) (max_over_time(systole_split_sessions[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "The input of {{ $labels.group }} is not keyed by session, so its figures are wrong"

      - alert: SystolePartitionsAdded
        expr: sum without (instance, pod) (increase(systole_partitions_added_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The keyed topic of {{ $labels.group }} has new partitions, which splits open sessions"

      - alert: SystolePartitionsLost
        expr: sum without (instance, pod) (increase(systole_partitions_lost_total[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A copy of {{ $labels.group }} has lost partitions without a last checkpoint"

  - name: systole-replays
    rules:
      - alert: SystoleRunFailed
        expr: increase(systole_runs_total{state="failed"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A run of {{ $labels.group }} has failed"

      # Name your own daily jobs here.
      - alert: SystoleRunOverdue
        expr: time() - systole_last_success_timestamp_seconds{group="Nightly"} > 30 * 3600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} has not succeeded for {{ $value | humanizeDuration }}"
