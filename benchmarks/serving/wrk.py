"""Load from wrk, on loopback and for a set time. Only 2xx answers count."""

import json
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

SCRIPT = """
wrk.method = "POST"
local bodies, requests, count = {}, {}, 0
for number = 1, tonumber(os.getenv("COUNT")) do
  local file = io.open(os.getenv("BODY") .. number, "rb")
  table.insert(bodies, file:read("*a"))
  file:close()
end
init = function()
  for number, body in ipairs(bodies) do requests[number] = wrk.format(nil, nil, nil, body) end
end
request = function()
  count = count + 1
  return requests[count % #requests + 1]
end
done = function(summary, latency)
  local refused = summary.errors.status
  local good = summary.requests - refused
  io.write(string.format("\\n%f %f %d\\n", good / summary.duration * 1e6, latency:percentile(50) / 1e3, refused))
end
"""
UNIQUE_IDS = """
request = function()
  count = count + 1
  local rest = bodies[count % #bodies + 1]:sub(2)
  return wrk.format(nil, nil, nil, '{"request_id":"' .. os.getenv("BODY") .. count .. '",' .. rest)
end
"""


@dataclass(frozen=True)
class Target:
    port: int
    path: str
    body: dict | bytes
    headers: dict = field(default_factory=dict)
    script: str = ""
    measurements: int = 1
    others: tuple[dict, ...] = ()
    """Bodies that take turns with `body`."""

    def encoded(self):
        bodies = self.body, *self.others
        return [b if isinstance(b, bytes) else json.dumps(b, separators=(",", ":")).encode() for b in bodies]


@dataclass(frozen=True)
class Load:
    per_second: float
    median_ms: float
    refused: int


def run_wrk(target, connections, seconds):
    wrk = shutil.which("wrk")
    if wrk is None:
        raise SystemExit("wrk is missing. On Debian: apt-get install wrk")
    headers = {"Content-Type": "application/json", **target.headers}
    with tempfile.TemporaryDirectory() as folder:
        script, body = Path(folder, "post.lua"), Path(folder, "body")
        script.write_text(SCRIPT + target.script)
        for number, content in enumerate(bodies := target.encoded(), 1):
            Path(f"{body}{number}").write_bytes(content)
        command = [wrk, "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "10s", "-s", script]
        command += [f"-H{name}: {value}" for name, value in headers.items()]
        command.append(f"http://127.0.0.1:{target.port}{target.path}")
        environment = {"BODY": str(body), "COUNT": str(len(bodies))}
        output = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    per_second, median_ms, refused = output.split()[-3:]
    if not float(median_ms):
        raise SystemExit(f"wrk got no answer:\n{output}")
    return Load(float(per_second) * target.measurements, float(median_ms), int(refused))
