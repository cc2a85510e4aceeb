# Each alert fires on its fault, and not on what only looks like it. A series has a sample a minute.
rule_files:
  - alerts.yml

tests:
  - name: one copy stops answering, and then the other is gone
    interval: 1m
    input_series:
      - {series: 'up{job="systole", instance="a"}', values: 1 0x30}
      - {series: 'up{job="systole", instance="b"}', values: 1x10 stale}
    alert_rule_test:
      - {alertname: SystoleDown, eval_time: 4m}
      - {alertname: SystoleAbsent, eval_time: 15m}
      - alertname: SystoleDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: systole, instance: a}
            exp_annotations: {summary: a does not answer}
      - alertname: SystoleAbsent
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No Systole process answers}

  - name: a process and a hosted stream keep restarting, and another was restarted once
    interval: 1m
    input_series:
      # It dies before its first checkpoint, and before every other scrape.
      - {series: 'systole_checkpoints_total{group="Live", instance="a"}', values: 0 stale 0 stale 0 stale 0 stale}
      - {series: 'systole_start_time_seconds{group="Live", instance="a"}', values: 0 stale 119 stale 239 stale 359 stale}
      - {series: 'systole_start_time_seconds{group="Live", instance="b"}', values: 0 0 0 170 170 170 170 170}
      - {series: 'systole_restarts_total{group="Hosted", instance="c"}', values: 0+1x7}
    alert_rule_test:
      - alertname: SystoleRestarting
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, group: Live, instance: a}
            exp_annotations: {summary: Live keeps restarting on a}
          - exp_labels: {severity: warning, group: Hosted, instance: c}
            exp_annotations: {summary: Hosted keeps restarting on c}

  - name: one copy cannot start a partition, and another only takes a while
    interval: 1m
    input_series:
      - {series: 'systole_ready{group="Live", instance="a"}', values: 0x10}
      - {series: 'systole_ready{group="Live", instance="b"}', values: 1 0x9}
    alert_rule_test:
      - alertname: SystoleNotReady
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, group: Live, instance: a}
            exp_annotations: {summary: Live is not ready on a}

  - name: an outage gives one alert of a kind for the whole group
    interval: 1m
    input_series:
      - {series: 'systole_lag_seconds{group="Live", instance="a"}', values: 0+60x20}
      - {series: 'systole_lag_seconds{group="Live", instance="b"}', values: 0+59x20}
      - {series: 'systole_checkpoint_age_seconds{group="Live", instance="a"}', values: 0+60x20}
      - {series: 'systole_checkpoint_age_seconds{group="Live", instance="b"}', values: 30x20}
      - {series: 'systole_sink_down{group="Live", instance="a", sink="search"}', values: 1x20}
      - {series: 'systole_sink_down{group="Live", instance="b", sink="search"}', values: 3x20}
      - {series: 'systole_sink_down{group="Live", instance="a", sink="reports"}', values: 1 1 0x18}
      - {series: 'systole_source_down{group="Live", instance="a", source="heartbeats"}', values: 0 1x19}
    alert_rule_test:
      - {alertname: SystoleSourceDown, eval_time: 5m}
      - {alertname: SystoleBehind, eval_time: 10m}
      - {alertname: SystoleCheckpointOld, eval_time: 15m}
      - alertname: SystoleSinkDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, group: Live, sink: search}
            exp_annotations: {summary: Live cannot write to search}
      - alertname: SystoleSourceDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, group: Live, source: heartbeats}
            exp_annotations: {summary: Live cannot read heartbeats}
      - alertname: SystoleBehind
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, group: Live}
            exp_annotations: {summary: Live is 11m 0s behind}
      - alertname: SystoleCheckpointOld
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, group: Live}
            exp_annotations: {summary: Live has had no checkpoint for 16m 0s}

  - name: a stream is silent; an idle replay and a copy without partitions are in order
    interval: 1m
    input_series:
      - {series: 'systole_records_read_total{group="Silent", instance="a"}', values: 7x20}
      - {series: 'systole_checkpoint_age_seconds{group="Silent", instance="a"}', values: 30x20}
      - {series: 'systole_records_read_total{group="Nightly", instance="a"}', values: 7x20}
      - {series: 'systole_records_read_total{group="Live", instance="b"}', values: 0+100x20}
      - {series: 'systole_checkpoint_age_seconds{group="Live", instance="b"}', values: 30x20}
      - {series: 'systole_records_read_total{group="Live", instance="c"}', values: 0x20}
    alert_rule_test:
      - alertname: SystoleNoInput
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, group: Silent}
            exp_annotations: {summary: Silent has read nothing for 15 minutes}

  - name: dead letters must be many, both in number and as a share
    interval: 1m
    input_series:
      - {series: 'systole_records_read_total{group="Bad"}', values: 0+1000x20}
      - {series: 'systole_records_total{group="Bad", fate="dead_letter"}', values: 0+50x20}
      - {series: 'systole_records_total{group="Bad", fate="accepted"}', values: 0+950x20}
      - {series: 'systole_records_read_total{group="Busy"}', values: 0+10000x20}
      - {series: 'systole_records_total{group="Busy", fate="dead_letter"}', values: 0+50x20}
      - {series: 'systole_records_read_total{group="Quiet"}', values: 0+1x20}
      - {series: 'systole_records_total{group="Quiet", fate="dead_letter"}', values: 0x12 2x7}
    alert_rule_test:
      - alertname: SystoleDeadLetters
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, group: Bad}
            exp_annotations: {summary: 5% of the records of Bad are dead letters}

  - name: players' requests are refused; a crawler's GETs and a few broken uploads are in order
    interval: 1m
    input_series:
      - {series: 'systole_cmcd_requests_total{group="Bad", outcome="accepted"}', values: 0+750x20}
      - {series: 'systole_cmcd_requests_total{group="Bad", outcome="unauthorized"}', values: 0+250x20}
      - {series: 'systole_cmcd_requests_total{group="Good", outcome="accepted"}', values: 0+1000x20}
      - {series: 'systole_cmcd_requests_total{group="Good", outcome="incomplete"}', values: 0+10x20}
      - {series: 'systole_cmcd_requests_total{group="Good", outcome="wrong_method"}', values: 0+500x20}
    alert_rule_test:
      - alertname: SystoleReportsRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, group: Bad}
            exp_annotations: {summary: "Bad refuses 25% of players' requests"}

  - name: faults of a group show for a while, and then clear
    interval: 1m
    input_series:
      - {series: 'systole_split_sessions{group="Live", instance="a"}', values: 0 0 4 0x70}
      - {series: 'systole_partitions_added_total{group="Live", instance="a"}', values: 0 0 2x70}
      - {series: 'systole_partitions_lost_total{group="Live", instance="b"}', values: 0 0 3x70}
    alert_rule_test:
      - alertname: SystoleSessionsSplit
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, group: Live}
            exp_annotations: {summary: "The input of Live is not keyed by session, so its figures are wrong"}
      - alertname: SystolePartitionsAdded
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, group: Live}
            exp_annotations: {summary: "The keyed topic of Live has new partitions, which splits open sessions"}
      - alertname: SystolePartitionsLost
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, group: Live}
            exp_annotations: {summary: A copy of Live has lost partitions without a last checkpoint}
      - {alertname: SystoleSessionsSplit, eval_time: 70m}
      - {alertname: SystolePartitionsAdded, eval_time: 70m}
      - {alertname: SystolePartitionsLost, eval_time: 70m}

  - name: a run fails
    interval: 1m
    input_series:
      - {series: 'systole_runs_total{group="Nightly", state="failed"}', values: 0 0 1x70}
      - {series: 'systole_runs_total{group="Nightly", state="succeeded"}', values: 0+1x72}
    alert_rule_test:
      - alertname: SystoleRunFailed
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, group: Nightly, state: failed}
            exp_annotations: {summary: A run of Nightly has failed}
      - {alertname: SystoleRunFailed, eval_time: 70m}

  # The test's clock begins at 0, so these runs ended 30 hours before.
  - name: a daily job is overdue, and one that runs on request never is
    interval: 1m
    input_series:
      - {series: 'systole_last_success_timestamp_seconds{group="Nightly"}', values: -108000x5}
      - {series: 'systole_last_success_timestamp_seconds{group="Backfill"}', values: -108000x5}
    alert_rule_test:
      - {alertname: SystoleRunOverdue, eval_time: 0m}
      - alertname: SystoleRunOverdue
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, group: Nightly}
            exp_annotations: {summary: Nightly has not succeeded for 1d 6h 1m 0s}
