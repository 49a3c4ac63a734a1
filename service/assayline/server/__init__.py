"""This package holds the processes that make up the running service.

Start with `supervisor`, which starts the others: the HTTP application (`app`, with the pages of `console` and the
`metrics`), the job worker (`worker`, with `jobs`), and the process for webhooks, MQTT and OPC UA (`delivery`).
`commands` work on the database directly. `demo` plays a simulated production line against a temporary service.
"""
