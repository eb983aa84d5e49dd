# For a scrape job named selfserv.
groups:
  - name: selfserv
    rules:
      - alert: SelfservNodeDown
        expr: up{job="selfserv"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer."}
      - alert: SelfservNodeNotReady
        expr: selfserv_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} accepts no work. Its log says why."}
      - alert: SelfservLinkStuck
        expr: selfserv_outbox_bytes > 0 and selfserv_link_up == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has messages that cannot reach {{ $labels.to }}."}
      - alert: SelfservRepositoryBehind
        expr: selfserv_repository_backlog_bytes > 16e6
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The traces of {{ $labels.instance }} are not being stored fast enough."}
      - alert: SelfservInstancesFailing
        expr: sum without (status) (rate(selfserv_instances_ended_total{status="failed"}[10m])) / sum without (status) (rate(selfserv_instances_ended_total[10m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Over 5% of the instances at {{ $labels.instance }} fail."}
      - alert: SelfservCommitsSlow
        expr: histogram_quantile(0.99, rate(selfserv_commit_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The journal of {{ $labels.instance }} is slow."}
      - alert: SelfservOverloaded
        expr: rate(selfserv_requests_overloaded_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is refusing requests with 429."}
      - alert: SelfservMessagesRefused
        expr: increase(selfserv_messages_refused_total[15m]) > 0 or increase(selfserv_dead_letters_total[15m]) > 0
        for: 0m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} got messages that it could not take. A peer may be misconfigured or compromised."}
      - alert: SelfservCertificateExpiring
        expr: selfserv_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 0m
        labels: {severity: warning}
        annotations: {summary: "The certificate of {{ $labels.instance }} expires within two weeks."}
