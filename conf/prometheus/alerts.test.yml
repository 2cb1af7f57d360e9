# Run with: promtool test rules conf/prometheus/alerts.test.yml
# In each test the instance `bad` must raise the alert, and the instance `good` must not.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="fairledger", instance="bad"}'
        values: 0x30
      - series: 'up{job="fairledger", instance="good"}'
        values: 1 1 0 1x27
    alert_rule_test:
      - alertname: FairLedgerProcessDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, job: fairledger}
            exp_annotations:
              summary: "bad does not answer scrapes."

  - interval: 1m
    input_series:
      - series: 'fairledger_needs_operator{instance="bad"}'
        values: 1x30
      - series: 'fairledger_needs_operator{instance="good"}'
        values: 0 0 1 0x27
    alert_rule_test:
      - alertname: FairLedgerNeedsOperator
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: "The ledger cannot go on by itself. `fl status` says what it needs."

  - interval: 1m
    input_series:
      - series: 'fairledger_frozen{instance="bad"}'
        values: 1x30
      - series: 'fairledger_frozen{instance="good"}'
        values: 0 1 1 0x27
    alert_rule_test:
      - alertname: FairLedgerFrozen
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: "A reconfiguration does not finish, and nothing commits meanwhile."

  - interval: 1m
    input_series:
      - series: 'fairledger_player_awaited{instance="bad", player="p3"}'
        values: 1x30
      - series: 'fairledger_player_awaited{instance="good", player="p3"}'
        values: 0 1 1 0x27
    alert_rule_test:
      - alertname: FairLedgerPlayerAwaited
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, player: p3}
            exp_annotations:
              summary: "The ledger is waiting for p3."

  - interval: 1m
    input_series:
      - series: 'fairledger_alert_mode{instance="bad"}'
        values: 1x30
      - series: 'fairledger_alert_mode{instance="good"}'
        values: 1x5 0x24
    alert_rule_test:
      - alertname: FairLedgerAlertMode
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "The ledger stays in alert mode, which is slower."

  - interval: 1m
    input_series:
      - series: 'fairledger_player_seated{instance="bad", player="p3"}'
        values: 0x30
      - series: 'fairledger_player_gone{instance="bad", player="p3"}'
        values: 0x30
      - series: 'fairledger_player_seated{instance="good", player="p3"}'
        values: 0x30
      - series: 'fairledger_player_gone{instance="good", player="p3"}'
        values: 1x30
    alert_rule_test:
      - alertname: FairLedgerPlayerUnseated
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, player: p3}
            exp_annotations:
              summary: "p3 is out of the committee. `fl status` gives the cause."

  - interval: 1m
    input_series:
      - series: 'fairledger_player_seated{instance="bad", player="p3"}'
        values: 1 0 1 0 0 1 0 0 1 0 0 1x20
      - series: 'fairledger_player_seated{instance="good", player="p3"}'
        values: 1 0 1 1 0 1x25
    alert_rule_test:
      - alertname: FairLedgerPlayerFlapping
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, player: p3}
            exp_annotations:
              summary: "p3 keeps losing its seat. `fl status` gives the causes."

  - interval: 1m
    input_series:
      - series: 'fairledger_player_gone{instance="bad", player="p3"}'
        values: 0x60 1x30
      - series: 'fairledger_player_gone{instance="good", player="p3"}'
        values: 1x90
    alert_rule_test:
      - alertname: FairLedgerPlayerLeft
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, player: p3}
            exp_annotations:
              summary: "p3 was expelled or removed. `fl status` says why."

  - interval: 1m
    input_series:
      - series: 'fairledger_link_up{instance="bad", peer="a0"}'
        values: 0x30
      - series: 'fairledger_link_expected{instance="bad", peer="a0"}'
        values: 1x30
      - series: 'fairledger_link_up{instance="good", peer="a0"}'
        values: 0x30
      - series: 'fairledger_link_expected{instance="good", peer="a0"}'
        values: 0x30
    alert_rule_test:
      - alertname: FairLedgerLinkDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, peer: a0}
            exp_annotations:
              summary: "bad has no link to a0."

  - interval: 1m
    input_series:
      - series: 'fairledger_link_lost_datagrams_total{instance="bad", peer="p1"}'
        values: 0+60x30
      - series: 'fairledger_link_sent_datagrams_total{instance="bad", peer="p1"}'
        values: 0+1000x30
      - series: 'fairledger_link_up{instance="bad", peer="p1"}'
        values: 1x30
      - series: 'fairledger_link_lost_datagrams_total{instance="good", peer="p1"}'
        values: 0+40x30
      - series: 'fairledger_link_sent_datagrams_total{instance="good", peer="p1"}'
        values: 0+1000x30
      - series: 'fairledger_link_up{instance="good", peer="p1"}'
        values: 1x30
    alert_rule_test:
      - alertname: FairLedgerLinkLossy
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, peer: p1}
            exp_annotations:
              summary: "bad loses over 5% of what it sends to p1."

  - interval: 1m
    input_series:
      - series: 'fairledger_fsync_seconds_sum{instance="bad"}'
        values: 0+12x30
      - series: 'fairledger_fsync_seconds_count{instance="bad"}'
        values: 0+100x30
      - series: 'fairledger_fsync_seconds_sum{instance="good"}'
        values: 0+8x30
      - series: 'fairledger_fsync_seconds_count{instance="good"}'
        values: 0+100x30
    alert_rule_test:
      - alertname: FairLedgerSlowDisk
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "A sync takes bad over 100 ms on average."

  - interval: 1m
    input_series:
      - series: 'fairledger_kernel_drops_total{instance="bad"}'
        values: 0+5x30
      - series: 'fairledger_kernel_drops_total{instance="good"}'
        values: 0 0 9x28
    alert_rule_test:
      - alertname: FairLedgerKernelDrops
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "The receive buffer of bad keeps overflowing. See conf/sysctl.conf."

  - interval: 1m
    input_series:
      - series: 'fairledger_log_lines_dropped_total{instance="bad"}'
        values: 0x10 3x19
      - series: 'fairledger_log_lines_dropped_total{instance="good"}'
        values: 3x30
    alert_rule_test:
      - alertname: FairLedgerLogLinesDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "Nothing reads the log of bad, so it has dropped lines."
