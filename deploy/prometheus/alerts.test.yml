# Each case holds series that must fire the alert and, beside them, near misses that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: one node left is not an outage
    interval: 1m
    input_series:
      - series: up{job="gavel", instance="a"}
        values: 0x10
      - series: up{job="gavel", instance="b"}
        values: 1x4 0x5
    alert_rule_test:
      - {alertname: GavelDown, eval_time: 4m, exp_alerts: []}
      - alertname: GavelDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No node answers Prometheus. If publishers are served, check the admin token.

  - name: a restart is not a dead node
    interval: 1m
    input_series:
      - series: up{job="gavel", instance="a"}
        values: 0x10
      - series: up{job="gavel", instance="b"}
        values: 1 1 1 0 0 1x5
    alert_rule_test:
      - {alertname: GavelNodeDown, eval_time: 2m, exp_alerts: []}
      - alertname: GavelNodeDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: gavel, instance: a}
            exp_annotations:
              summary: a does not answer Prometheus.

  - name: busy routes do not hide a failing one, and 429 is no error
    interval: 1m
    input_series:
      - series: gavel_http_responses_total{job="gavel", instance="a", route="tracking", status="200"}
        values: 0+90x15
      - series: gavel_http_responses_total{job="gavel", instance="a", route="tracking", status="503"}
        values: 0+10x15
      - series: gavel_http_responses_total{job="gavel", instance="a", route="chat", status="200"}
        values: 0+9000x15
      - series: gavel_http_responses_total{job="gavel", instance="a", route="chat", status="429"}
        values: 0+900x15
      - series: gavel_http_responses_total{job="gavel", instance="a", route="chat", status="503"}
        values: 0+10x15
    alert_rule_test:
      - {alertname: GavelServerErrors, eval_time: 3m, exp_alerts: []}
      - alertname: GavelServerErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, route: tracking}
            exp_annotations:
              summary: Over 1% of tracking requests get 500 or 503.

  - name: each request type has its own deadline
    interval: 1m
    input_series:
      - series: gavel_auction_duration_seconds_bucket{job="gavel", instance="a", request_type="opener", le="1"}
        values: 0+98x15
      - series: gavel_auction_duration_seconds_bucket{job="gavel", instance="a", request_type="opener", le="3"}
        values: 0+100x15
      - series: gavel_auction_duration_seconds_bucket{job="gavel", instance="a", request_type="opener", le="+Inf"}
        values: 0+100x15
      - series: gavel_auction_duration_seconds_bucket{job="gavel", instance="a", request_type="contextual", le="1"}
        values: 0+0x15
      - series: gavel_auction_duration_seconds_bucket{job="gavel", instance="a", request_type="contextual", le="3"}
        values: 0+995x15
      - series: gavel_auction_duration_seconds_bucket{job="gavel", instance="a", request_type="contextual", le="5"}
        values: 0+1000x15
      - series: gavel_auction_duration_seconds_bucket{job="gavel", instance="a", request_type="contextual", le="+Inf"}
        values: 0+1000x15
      - series: gavel_auction_duration_seconds_bucket{job="gavel", instance="a", request_type="openrtb", le="3"}
        values: 0+98x15
      - series: gavel_auction_duration_seconds_bucket{job="gavel", instance="a", request_type="openrtb", le="5"}
        values: 0+100x15
      - series: gavel_auction_duration_seconds_bucket{job="gavel", instance="a", request_type="openrtb", le="+Inf"}
        values: 0+100x15
    alert_rule_test:
      - {alertname: GavelAuctionsPastDeadline, eval_time: 3m, exp_alerts: []}
      - alertname: GavelAuctionsPastDeadline
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, request_type: opener}
            exp_annotations:
              summary: Over 1% of opener auctions on a end past their deadline.
          - exp_labels: {severity: critical, instance: a, request_type: openrtb}
            exp_annotations:
              summary: Over 1% of openrtb auctions on a end past their deadline.

  - name: one burst is not lasting overload
    interval: 1m
    input_series:
      - series: gavel_shed_total{job="gavel", instance="a", cause="cpu"}
        values: 0+5x15
      - series: gavel_shed_total{job="gavel", instance="a", cause="connections"}
        values: 0x5 900x9
    alert_rule_test:
      - alertname: GavelShedding
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, cause: cpu}
            exp_annotations:
              summary: a keeps refusing requests for lack of capacity (cpu).

  - name: pacing and a low fill rate are not an empty exchange
    interval: 1m
    input_series:
      - series: gavel_auctions_total{job="gavel", instance="a", request_type="opener", result="filled"}
        values: 0x20
      - series: gavel_auctions_total{job="gavel", instance="a", request_type="opener", result="no_fill"}
        values: 0+600x20
      - series: gavel_auctions_total{job="gavel", instance="a", request_type="contextual", result="filled"}
        values: 0x20
      - series: gavel_auctions_total{job="gavel", instance="a", request_type="contextual", result="frequency_capped"}
        values: 0+600x20
      - series: gavel_auctions_total{job="gavel", instance="a", request_type="openrtb", result="filled"}
        values: 0+1x20
      - series: gavel_auctions_total{job="gavel", instance="a", request_type="openrtb", result="no_fill"}
        values: 0+600x20
    alert_rule_test:
      - alertname: GavelNothingFills
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, request_type: opener}
            exp_annotations:
              summary: No opener auction ends with an ad.

  - name: one upgrade is not a crash loop
    interval: 1m
    input_series:
      - series: process_start_time_seconds{job="gavel", instance="a"}
        values: 0 0 120 120 240 240 360
      - series: process_start_time_seconds{job="gavel", instance="b"}
        values: 0 0 120x4
    alert_rule_test:
      - alertname: GavelRestarting
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: gavel, instance: a}
            exp_annotations:
              summary: a has started three times or more in 15 minutes.

  - name: files are judged against the node's own limit
    interval: 1m
    input_series:
      - series: process_open_fds{job="gavel", instance="a"}
        values: 900x10
      - series: process_max_fds{job="gavel", instance="a"}
        values: 1024x10
      - series: process_open_fds{job="gavel", instance="b"}
        values: 9000x10
      - series: process_max_fds{job="gavel", instance="b"}
        values: 262144x10
    alert_rule_test:
      - alertname: GavelFilesRunningOut
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: gavel, instance: a}
            exp_annotations:
              summary: a uses over 80% of its limit on open files.

  - name: one failed reload fires, and clears later
    interval: 1m
    input_series:
      - series: gavel_config_reloads_total{job="gavel", instance="a", result="failed"}
        values: 0 0 1x20
      - series: gavel_config_reloads_total{job="gavel", instance="a", result="ok"}
        values: 0+1x22
    alert_rule_test:
      - {alertname: GavelReloadFailed, eval_time: 1m, exp_alerts: []}
      - alertname: GavelReloadFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: gavel, instance: a, result: failed}
            exp_annotations:
              summary: a refused a new config and kept the old one. Its log gives the cause.
      - {alertname: GavelReloadFailed, eval_time: 20m, exp_alerts: []}

  - name: one failed write is not an outage
    interval: 1m
    input_series:
      - series: gavel_ledger_up{job="gavel", instance="a"}
        values: 1 0x5
      - series: gavel_ledger_up{job="gavel", instance="b"}
        values: 1 1 1 0 1 1
    alert_rule_test:
      - alertname: GavelLedgerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: gavel, instance: a}
            exp_annotations:
              summary: a cannot write the ledger, so impressions are not billed.

  - name: only the node with slow commits is named
    interval: 1m
    input_series:
      - series: gavel_ledger_commit_duration_seconds_bucket{job="gavel", instance="a", le="0.5"}
        values: 0+95x15
      - series: gavel_ledger_commit_duration_seconds_bucket{job="gavel", instance="a", le="1"}
        values: 0+100x15
      - series: gavel_ledger_commit_duration_seconds_bucket{job="gavel", instance="a", le="+Inf"}
        values: 0+100x15
      - series: gavel_ledger_commit_duration_seconds_bucket{job="gavel", instance="b", le="0.5"}
        values: 0+100x15
      - series: gavel_ledger_commit_duration_seconds_bucket{job="gavel", instance="b", le="1"}
        values: 0+100x15
      - series: gavel_ledger_commit_duration_seconds_bucket{job="gavel", instance="b", le="+Inf"}
        values: 0+100x15
    alert_rule_test:
      - alertname: GavelLedgerSlow
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Over 1% of ledger commits on a take more than 500 ms.

  - name: a shared outbox is counted once
    interval: 1m
    input_series:
      - series: gavel_outbox_pending{job="gavel", instance="a"}
        values: 600x20 1500x20
      - series: gavel_outbox_pending{job="gavel", instance="b"}
        values: 600x20 1500x20
    alert_rule_test:
      - {alertname: GavelOutboxBacklog, eval_time: 20m, exp_alerts: []}
      - alertname: GavelOutboxBacklog
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over 1,000 billing notices or feedback calls wait for delivery.

  - name: a retry or a lost win notice is not lost billing
    interval: 1m
    input_series:
      - series: gavel_notices_total{job="gavel", instance="a", kind="billing", result="failed"}
        values: 0+5x10
      - series: gavel_notices_total{job="gavel", instance="a", kind="win", result="dropped"}
        values: 0+5x10
      - series: gavel_notices_total{job="gavel", instance="a", kind="billing", result="dropped"}
        values: 0x5 1x4
    alert_rule_test:
      - {alertname: GavelBillingNoticesLost, eval_time: 5m, exp_alerts: []}
      - alertname: GavelBillingNoticesLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Billing notices were given up, so a DSP's count will differ from the ledger's.

  - name: stray bad tokens on an idle exchange are not a split secret
    interval: 1m
    input_series:
      - series: gavel_events_total{job="gavel", instance="a", kind="impression", result="recorded"}
        values: 0x20 300+300x20
      - series: gavel_events_total{job="gavel", instance="a", kind="impression", result="rejected"}
        values: 0+1x20 320+300x20
    alert_rule_test:
      - {alertname: GavelTokensRejected, eval_time: 20m, exp_alerts: []}
      - alertname: GavelTokensRejected
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Over 10% of impressions are rejected. Check that all nodes have the same tracking.secrets.

  - name: a Redis that comes and goes fires, and one blip does not
    interval: 1m
    input_series:
      - series: gavel_redis_degraded{job="gavel", instance="a"}
        values: 2 0 2 0 2 0 2 0 2
      - series: gavel_redis_degraded{job="gavel", instance="b"}
        values: 0x6 2 0
    alert_rule_test:
      - alertname: GavelRedisDegraded
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: gavel, instance: a}
            exp_annotations:
              summary: a uses local state, so pacing and rate limits are not shared.

  - name: a throttled DSP is one alert for all nodes
    interval: 1m
    input_series:
      - series: gavel_dsp_throttled{job="gavel", instance="a", dsp="slow"}
        values: 1x10
      - series: gavel_dsp_throttled{job="gavel", instance="b", dsp="slow"}
        values: 1x10
      - series: gavel_dsp_throttled{job="gavel", instance="a", dsp="blip"}
        values: 0x5 1 0x3
    alert_rule_test:
      - alertname: GavelDspThrottled
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, dsp: slow}
            exp_annotations:
              summary: slow keeps failing, and is left out of auctions.

  - name: declining is not failing
    interval: 1m
    input_series:
      - series: gavel_dsp_duration_seconds_count{job="gavel", instance="a", dsp="slow"}
        values: 0+100x15
      - series: gavel_no_bid_total{job="gavel", instance="a", dsp="slow", reason="timeout"}
        values: 0+10x15
      - series: gavel_dsp_duration_seconds_count{job="gavel", instance="a", dsp="picky"}
        values: 0+100x15
      - series: gavel_no_bid_total{job="gavel", instance="a", dsp="picky", reason="declined"}
        values: 0+99x15
      - series: gavel_no_bid_total{job="gavel", instance="a", dsp="picky", reason="timeout"}
        values: 0+1x15
    alert_rule_test:
      - alertname: GavelDspFailing
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, dsp: slow}
            exp_annotations:
              summary: Over 5% of calls to slow time out or fail.
