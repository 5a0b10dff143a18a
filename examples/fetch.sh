#!/bin/sh
# Design a waveform with curl alone, then fetch it by its ID as CSV.
set -eu
url=${DXWAVE_URL:-http://127.0.0.1:8000}

curl -sS --fail-with-body "$url/v1/waveforms?wait=600" -o waveform.json \
  -d '{"dac": {"preset": "fastino", "period_ns": 1176, "output_stage": "published"},
       "filter": {"type": "rc", "cutoffs_khz": [79.6, 26.8]},
       "heating_quanta_per_s": 500, "park": true}' ||
  { cat waveform.json >&2; exit 1; }
id=$(cut -d '"' -f 4 waveform.json)  # the ID is the document's first field
curl -fsS "$url/v1/waveforms/$id?format=csv" -o waveform.csv
echo "$id"
