# Prometheus alert rules for `anyscope traffic watch`. Add this file to `rule_files`.
groups:
  - name: anyscope
    rules:
      - alert: AnycastLatencyJump
        expr: anyscope_alert{kind="jump"} == 1
        labels:
          severity: warning
        annotations:
          summary: "The clients of {{ $labels.node }}{{ $labels.scope }} over {{ $labels.family }} are much slower than usual."
          description: "Look for a route leak: `anyscope traffic latency` names the clients that moved."

      - alert: AnycastLatencyHigh
        expr: anyscope_alert{kind="threshold"} == 1
        labels:
          severity: warning
        annotations:
          summary: "The median RTT of {{ $labels.node }}{{ $labels.scope }} over {{ $labels.family }} is above --threshold."

      # Half an hour suits captures that rotate every ten minutes or sooner.
      - alert: AnycastCapturesStale
        expr: time() - anyscope_last_packet_timestamp_seconds > 1800
        labels:
          severity: warning
        annotations:
          summary: "No packet of {{ $labels.node }} has been read for half an hour, so its latency is unknown."

      - alert: AnycastCapturesFailing
        expr: increase(anyscope_failed_captures_total[30m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "A capture of {{ $labels.node }} could not be read."

      - alert: AnycastCapturesUnreadable
        expr: anyscope_unreadable_paths > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "A folder of captures cannot be listed. The log of `traffic watch` names it."

      - alert: AnycastWebhookFailing
        expr: anyscope_undelivered_alerts > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The webhook does not take anyscope's alerts."
