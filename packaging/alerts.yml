groups:
  - name: hotkeys
    rules:
      # The second condition keeps an idle server, whose only key is all its traffic, from alerting.
      - alert: HotKeyTakesOverServer
        expr: |
          hotkeys_key_cpu_seconds / ignoring(key) group_left hotkeys_all_keys_cpu_seconds > 0.5
          and
          hotkeys_key_cpu_seconds / ignoring(key) group_left hotkeys_interval_seconds > 0.05
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.key }} takes {{ $value | humanizePercentage }} of the command time on {{ $labels.instance }}{{ with $labels.server }}/{{ . }}{{ end }}"

      - alert: HotKeysNotTracking
        expr: hotkeys_up == 0
        for: 10m
        labels:
          severity: info
        annotations:
          summary: "hotkeys on {{ $labels.instance }} is not attached to its server{{ with $labels.server }} {{ . }}{{ end }}"

      - alert: HotKeysDisagreesWithServer
        expr: hotkeys_discrepancy == 1
        for: 5m
        labels:
          severity: info
        annotations:
          summary: "the sums of hotkeys on {{ $labels.instance }}{{ with $labels.server }}/{{ . }}{{ end }} differ from the server's own; its log says how"
