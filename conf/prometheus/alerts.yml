# Alerts for Prometheus: list this file under `rule_files`, and scrape every replica and auditor
# under `job_name: fairledger`. The waits suit a delta of a few seconds: lengthen them for a longer one.
groups:
  - name: fairledger
    rules:
      - alert: FairLedgerProcessDown
        expr: up{job="fairledger"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: FairLedgerNeedsOperator
        expr: fairledger_needs_operator == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The ledger cannot go on by itself. `fl status` says what it needs."

      - alert: FairLedgerFrozen
        expr: fairledger_frozen == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A reconfiguration does not finish, and nothing commits meanwhile."

      - alert: FairLedgerPlayerAwaited
        expr: fairledger_player_awaited == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The ledger is waiting for {{ $labels.player }}."

      - alert: FairLedgerAlertMode
        expr: fairledger_alert_mode == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The ledger stays in alert mode, which is slower."

      - alert: FairLedgerPlayerUnseated
        expr: fairledger_player_seated == 0 unless fairledger_player_gone == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.player }} is out of the committee. `fl status` gives the cause."

      # A player that is late again and again is never out for long enough to raise the alert above.
      - alert: FairLedgerPlayerFlapping
        expr: resets(fairledger_player_seated[1h]) >= 4
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.player }} keeps losing its seat. `fl status` gives the causes."

      - alert: FairLedgerPlayerLeft
        expr: fairledger_player_gone == 1 and fairledger_player_gone offset 1h == 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.player }} was expelled or removed. `fl status` says why."

      - alert: FairLedgerLinkDown
        expr: fairledger_link_up == 0 and fairledger_link_expected == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no link to {{ $labels.peer }}."

      - alert: FairLedgerLinkLossy
        expr: >-
          rate(fairledger_link_lost_datagrams_total[5m])
          > 0.05 * rate(fairledger_link_sent_datagrams_total[5m])
          and fairledger_link_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses over 5% of what it sends to {{ $labels.peer }}."

      - alert: FairLedgerSlowDisk
        expr: >-
          rate(fairledger_fsync_seconds_sum[5m])
          > 0.1 * rate(fairledger_fsync_seconds_count[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A sync takes {{ $labels.instance }} over 100 ms on average."

      - alert: FairLedgerKernelDrops
        expr: rate(fairledger_kernel_drops_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The receive buffer of {{ $labels.instance }} keeps overflowing. See conf/sysctl.conf."

      - alert: FairLedgerLogLinesDropped
        expr: increase(fairledger_log_lines_dropped_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Nothing reads the log of {{ $labels.instance }}, so it has dropped lines."
