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

      # A service that answers over only one transport fails ICANN's tests over the other.
      - alert: AnycastTransportDown
        expr: anyscope_service_answered_ratio == 0 and anyscope_service_attempts > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.service }} answers no query over {{ $labels.transport }}."

      - alert: AnycastChecksLost
        expr: anyscope_checks_made_ratio < 0.5 * max_over_time(anyscope_checks_made_ratio[1d])
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "The watch {{ $labels.watch }} makes under half of the checks that it made within the last day."

      - alert: AnycastSilenceForgotten
        expr: anyscope_silenced_findings{severity="critical"} > 0
        for: 3d
        labels:
          severity: warning
        annotations:
          summary: "The watch {{ $labels.watch }} has had a silenced critical finding for three days."
