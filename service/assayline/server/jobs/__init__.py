"""How the worker runs fits, replays and studies, so that a short job never waits for a long one.

`costs` estimates each job, `lanes` queues it with others of its size, and each lane's `runner` process calls `tasks`.
"""
