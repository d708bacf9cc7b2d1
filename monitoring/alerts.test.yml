# `promtool test rules alerts.test.yml`: each alert stays quiet while it should, and then fires.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="tango",instance="x1"}', values: 1x4 0x30 }
    alert_rule_test:
      - { alertname: TangoMemberUnreachable, eval_time: 3m, exp_alerts: [] }
      - alertname: TangoMemberUnreachable
        eval_time: 7m
        exp_alerts:
          - exp_labels: { instance: x1, job: tango, severity: warning }
            exp_annotations: { summary: "x1 gives no metrics" }

  - interval: 1m
    input_series:
      - { series: 'tango_active{edge="x",instance="x1"}', values: 1x2 0x30 }
      - { series: 'tango_active{edge="x",instance="x2"}', values: 0x2 1x4 0x30 }
    alert_rule_test:
      - { alertname: TangoNoActiveGateway, eval_time: 6m, exp_alerts: [] }
      - alertname: TangoNoActiveGateway
        eval_time: 10m
        exp_alerts:
          - exp_labels: { edge: x, severity: critical }
            exp_annotations: { summary: "No gateway of edge x is forwarding" }

  - interval: 1m
    input_series:
      - { series: 'tango_cluster_quorum{edge="x",instance="x1"}', values: 0x30 }
      - { series: 'tango_cluster_quorum{edge="x",instance="x2"}', values: 1x4 0x30 }
    alert_rule_test:
      - { alertname: TangoNoQuorum, eval_time: 3m, exp_alerts: [] }
      - alertname: TangoNoQuorum
        eval_time: 7m
        exp_alerts:
          - exp_labels: { edge: x, severity: critical }
            exp_annotations: { summary: "Edge x has no quorum, so it can't fail over" }

  - interval: 1m
    input_series:
      - { series: 'tango_takeovers_total{edge="x"}', values: 0x4 1x30 }
    alert_rule_test:
      - { alertname: TangoFailover, eval_time: 3m, exp_alerts: [] }
      - alertname: TangoFailover
        eval_time: 7m
        exp_alerts:
          - exp_labels: { edge: x, severity: info }
            exp_annotations: { summary: "Edge x has changed its active gateway" }

  - interval: 1m
    input_series:
      - { series: 'tango_lease_used_ratio{edge="x"}', values: 0.5x4 0.7x30 }
    alert_rule_test:
      - { alertname: TangoLeaseNotRenewed, eval_time: 3m, exp_alerts: [] }
      - alertname: TangoLeaseNotRenewed
        eval_time: 7m
        exp_alerts:
          - exp_labels: { edge: x, severity: critical }
            exp_annotations: { summary: "Edge x has not renewed its lease" }

  - interval: 1m
    input_series:
      - { series: 'tango_alarms{edge="x"}', values: 1 1 0 1x30 }
    alert_rule_test:
      - { alertname: TangoAlarm, eval_time: 6m, exp_alerts: [] }
      - alertname: TangoAlarm
        eval_time: 9m
        exp_alerts:
          - exp_labels: { edge: x, severity: warning }
            exp_annotations: { summary: "Edge x has an alarm: `tango status` gives the remedy" }

  - interval: 1m
    input_series:
      - { series: 'tango_webhook_events_total{instance="x1",outcome="delivered"}', values: 0+5x30 }
      - { series: 'tango_webhook_events_total{instance="x1",outcome="failed"}', values: 0x4 1x30 }
    alert_rule_test:
      - { alertname: TangoWebhookLosingEvents, eval_time: 3m, exp_alerts: [] }
      - alertname: TangoWebhookLosingEvents
        eval_time: 7m
        exp_alerts:
          - exp_labels: { instance: x1, severity: warning }
            exp_annotations: { summary: "The webhook of x1 is losing events" }

  - interval: 1m
    input_series:
      - { series: 'tango_class_path{edge="x",peer="y",class="default"}', values: 0x4 -1 -1 -1 -1 }
    alert_rule_test:
      - { alertname: TangoNoPath, eval_time: 3m, exp_alerts: [] }
      - alertname: TangoNoPath
        eval_time: 7m
        exp_alerts:
          - exp_labels: { edge: x, peer: "y", severity: critical }
            exp_annotations: { summary: "Edge x can't send to y" }

  - interval: 1m
    input_series:
      - { series: 'tango_path_up{edge="x",peer="y",direction="outbound",path="1"}', values: 1 0x30 }
      - { series: 'tango_path_up{edge="x",peer="y",direction="inbound",path="2"}', values: 0x30 }
    alert_rule_test:
      - { alertname: TangoPathDown, eval_time: 9m, exp_alerts: [] }
      - alertname: TangoPathDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: { edge: x, peer: "y", path: "1", severity: warning }
            exp_annotations: { summary: "Path 1 from x to y is down" }

  - interval: 1m
    input_series:
      - { series: 'tango_class_loss_ratio{edge="x",peer="y",class="voice"}', values: 0.01x6 0.05x30 }
    alert_rule_test:
      - { alertname: TangoClassLosingPackets, eval_time: 6m, exp_alerts: [] }
      - alertname: TangoClassLosingPackets
        eval_time: 13m
        exp_alerts:
          - exp_labels: { edge: x, peer: "y", class: voice, severity: warning }
            exp_annotations: { summary: "Class voice from x to y rides a lossy path" }

  - interval: 1m
    input_series:
      - { series: 'tango_reroutes_total{edge="x",peer="y"}', values: 0+1x10 20+10x20 }
    alert_rule_test:
      - { alertname: TangoRoutesFlapping, eval_time: 10m, exp_alerts: [] }
      - alertname: TangoRoutesFlapping
        eval_time: 16m
        exp_alerts:
          - exp_labels: { edge: x, peer: "y", severity: warning }
            exp_annotations: { summary: "Traffic from x to y keeps changing paths" }

  - interval: 1m
    input_series:
      - { series: 'tango_dropped_packets_total{edge="x",reason="gate_shut"}', values: 0+6000x30 }
      - { series: 'tango_dropped_packets_total{edge="x",reason="bad_time_signature"}', values: 0x10 6000+6000x20 }
    alert_rule_test:
      - { alertname: TangoForgedPackets, eval_time: 10m, exp_alerts: [] }
      - alertname: TangoForgedPackets
        eval_time: 20m
        exp_alerts:
          - exp_labels: { edge: x, severity: warning }
            exp_annotations: { summary: "Edge x is refusing forged, damaged or replayed packets" }
