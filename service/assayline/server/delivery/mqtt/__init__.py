"""The MQTT bridge publishes decisions, alarms and dispositions to a broker, and takes measurements and states from it.

Start with `bridge`, which runs `inbound` and `outbound` over a `connection`. `states` sets a sensor's state, with the
help of `backlog`, which knows how old a message may be. `status` shows its state to the metrics. The bridge needs
the extra `mqtt`.
"""
