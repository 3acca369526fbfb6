# "critical" means that ads or money are being lost now. "warning" can wait for working hours.
groups:
  - name: gavel-service
    rules:
      - alert: GavelDown
        expr: absent(up{job="gavel"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No node answers Prometheus. If publishers are served, check the admin token.

      - alert: GavelNodeDown
        expr: up{job="gavel"} == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."

      - alert: GavelServerErrors
        expr: |
          sum by (route) (rate(gavel_http_responses_total{job="gavel", status=~"500|503"}[5m]))
            / sum by (route) (rate(gavel_http_responses_total{job="gavel"}[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of {{ $labels.route }} requests get 500 or 503.

      # A slow DSP holds an auction only to its deadline, so time past that is the node's own.
      # The limits are the first bucket edges at or above the shipped timeouts_ms; keep them in step.
      - alert: GavelAuctionsPastDeadline
        expr: |
          histogram_quantile(0.99, sum by (le, instance, request_type)
            (rate(gavel_auction_duration_seconds_bucket{job="gavel", request_type="opener"}[5m]))) > 1
          or
          histogram_quantile(0.99, sum by (le, instance, request_type)
            (rate(gavel_auction_duration_seconds_bucket{job="gavel", request_type!="opener"}[5m]))) > 3
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of {{ $labels.request_type }} auctions on {{ $labels.instance }} end past their deadline.

      - alert: GavelShedding
        expr: sum by (instance, cause) (rate(gavel_shed_total{job="gavel"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing requests for lack of capacity ({{ $labels.cause }})."

      # Ads held back by the publisher's own pacing are not failures to fill.
      - alert: GavelNothingFills
        expr: |
          sum by (request_type) (rate(gavel_auctions_total{job="gavel", result="filled"}[10m])) == 0
          and
          sum by (request_type)
            (rate(gavel_auctions_total{job="gavel", result=~"no_fill|render_failed|no_eligible_dsp"}[10m])) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No {{ $labels.request_type }} auction ends with an ad.

  - name: gavel-node
    rules:
      - alert: GavelRestarting
        expr: changes(process_start_time_seconds{job="gavel"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has started three times or more in 15 minutes."

      - alert: GavelFilesRunningOut
        expr: process_open_fds{job="gavel"} / process_max_fds{job="gavel"} > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of its limit on open files."

      - alert: GavelReloadFailed
        expr: increase(gavel_config_reloads_total{job="gavel", result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a new config and kept the old one. Its log gives the cause."

  - name: gavel-stores
    rules:
      - alert: GavelLedgerDown
        expr: gavel_ledger_up{job="gavel"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write the ledger, so impressions are not billed."

      - alert: GavelLedgerSlow
        expr: |
          histogram_quantile(0.99, sum by (le, instance)
            (rate(gavel_ledger_commit_duration_seconds_bucket{job="gavel"}[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of ledger commits on {{ $labels.instance }} take more than 500 ms.

      # Nodes that share a ledger all report the same outbox, so it is max and not sum.
      - alert: GavelOutboxBacklog
        expr: max(gavel_outbox_pending{job="gavel"}) > 1000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 1,000 billing notices or feedback calls wait for delivery.

      - alert: GavelBillingNoticesLost
        expr: sum(increase(gavel_notices_total{job="gavel", kind="billing", result=~"dropped|refused"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Billing notices were given up, so a DSP's count will differ from the ledger's.

      - alert: GavelTokensRejected
        expr: |
          sum(rate(gavel_events_total{job="gavel", kind="impression", result="rejected"}[10m]))
            / sum(rate(gavel_events_total{job="gavel", kind="impression"}[10m])) > 0.1
          and
          sum(rate(gavel_events_total{job="gavel", kind="impression"}[10m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 10% of impressions are rejected. Check that all nodes have the same tracking.secrets.

      # The average also catches a Redis that comes and goes.
      - alert: GavelRedisDegraded
        expr: avg_over_time(gavel_redis_degraded{job="gavel"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses local state, so pacing and rate limits are not shared."

  - name: gavel-dsps
    rules:
      - alert: GavelDspThrottled
        expr: max by (dsp) (max_over_time(gavel_dsp_throttled{job="gavel"}[1m])) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.dsp }} keeps failing, and is left out of auctions."

      # Well short of being throttled, one such DSP already sets the p99 of every auction that it is in.
      - alert: GavelDspFailing
        expr: |
          sum by (dsp) (rate(gavel_no_bid_total{job="gavel", reason=~"timeout|connection_error|http_error"}[5m]))
            / sum by (dsp) (rate(gavel_dsp_duration_seconds_count{job="gavel"}[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of calls to {{ $labels.dsp }} time out or fail.
