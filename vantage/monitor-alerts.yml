# Prometheus alert rules for `anyscope monitor`. Add this file to `rule_files`.
groups:
  - name: anyscope-monitor
    rules:
      # Leave this rule out if the monitor itself sends its findings to Alertmanager.
      - alert: AnycastOpenFinding
        expr: anyscope_open_findings{severity=~"warning|critical"} > 0
        annotations:
          summary: "The watch {{ $labels.watch }} has an open finding of the kind {{ $labels.kind }}."
          description: "The monitor's status page has the evidence."

      - alert: AnycastMonitorGone
        expr: absent(anyscope_open_findings)
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "anyscope monitor cannot be scraped, so nobody is watching."

      - alert: AnycastRunOverdue
        expr: anyscope_last_run_age_seconds > 3 * anyscope_run_interval_seconds + 900
        labels:
          severity: warning
        annotations:
          summary: "The watch {{ $labels.watch }} has had no run for {{ $value | humanizeDuration }}."

      # Three days suit signatures that last for two weeks or more.
      - alert: AnycastSignaturesExpireSoon
        expr: anyscope_node_signatures_left_seconds < 3 * 86400
        labels:
          severity: warning
        annotations:
          summary: "The signatures at {{ $labels.node }} of {{ $labels.service }} expire in {{ $value | humanizeDuration }}."

      - alert: AnycastAlertsUndelivered
        expr: anyscope_undelivered_alerts > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The webhook or Alertmanager does not take the monitor's alerts."
