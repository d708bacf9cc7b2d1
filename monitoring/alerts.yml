# Example Prometheus alert rules for Tango. They expect every member to be scraped by a job named "tango".
groups:
  - name: tango-gateways
    rules:
      - alert: TangoMemberUnreachable
        expr: up{job="tango"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gives no metrics"
      - alert: TangoNoActiveGateway
        expr: sum by (edge) (tango_active) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "No gateway of edge {{ $labels.edge }} is forwarding"
      - alert: TangoNoQuorum
        expr: max by (edge) (tango_cluster_quorum) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Edge {{ $labels.edge }} has no quorum, so it can't fail over"
      - alert: TangoFailover
        expr: max by (edge) (increase(tango_takeovers_total[10m])) > 0
        labels: { severity: info }
        annotations:
          summary: "Edge {{ $labels.edge }} has changed its active gateway"
      - alert: TangoLeaseNotRenewed
        # A lease is renewed halfway, and forwarding stops at its end.
        expr: tango_lease_used_ratio > 0.6
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Edge {{ $labels.edge }} has not renewed its lease"
      - alert: TangoAlarm
        expr: max by (edge) (tango_alarms) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Edge {{ $labels.edge }} has an alarm: `tango status` gives the remedy"
      - alert: TangoWebhookLosingEvents
        expr: sum by (instance) (increase(tango_webhook_events_total{outcome!="delivered"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "The webhook of {{ $labels.instance }} is losing events"

  - name: tango-paths
    rules:
      - alert: TangoNoPath
        expr: max by (edge, peer) (tango_class_path) < 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Edge {{ $labels.edge }} can't send to {{ $labels.peer }}"
      - alert: TangoPathDown
        expr: max by (edge, peer, path) (tango_path_up{direction="outbound"}) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Path {{ $labels.path }} from {{ $labels.edge }} to {{ $labels.peer }} is down"
      - alert: TangoClassLosingPackets
        expr: max by (edge, peer, class) (tango_class_loss_ratio) > 0.02
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Class {{ $labels.class }} from {{ $labels.edge }} to {{ $labels.peer }} rides a lossy path"
      - alert: TangoRoutesFlapping
        expr: sum by (edge, peer) (increase(tango_reroutes_total[10m])) > 30
        labels: { severity: warning }
        annotations:
          summary: "Traffic from {{ $labels.edge }} to {{ $labels.peer }} keeps changing paths"
      - alert: TangoForgedPackets
        expr: >
          sum by (edge) (
            rate(tango_dropped_packets_total{reason=~"bad_tag|bad_.*_signature|bad_update|replayed"}[5m])
          ) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Edge {{ $labels.edge }} is refusing forged, damaged or replayed packets"
